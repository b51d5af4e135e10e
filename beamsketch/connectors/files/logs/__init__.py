"""The logs of web servers."""
