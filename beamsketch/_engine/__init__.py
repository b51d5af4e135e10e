"""The work of a summary, in plain Python: group rows, build partial sketches, merge them, read results."""
