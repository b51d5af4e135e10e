"""Starts a pipeline: the runner and its options, the wheel that workers install, and the worker command."""
