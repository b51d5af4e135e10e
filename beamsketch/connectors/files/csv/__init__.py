"""CSV, TSV and whitespace-separated files."""
