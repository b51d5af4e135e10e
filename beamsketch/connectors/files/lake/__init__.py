"""Reads Delta and Iceberg tables, and keeps the files of any lake table from being read as plain files."""
