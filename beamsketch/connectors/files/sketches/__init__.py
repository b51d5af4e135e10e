"""Sketch files, which hold stored sketches for later roll-ups."""
