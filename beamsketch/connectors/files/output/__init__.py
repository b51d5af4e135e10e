"""Sorts Arrow batches of results, sketches or rejects, and writes them to files and terminals."""
