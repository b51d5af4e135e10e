"""Writes rows as files and for terminals."""
