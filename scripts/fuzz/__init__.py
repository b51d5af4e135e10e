"""A differential fuzzer for the CSV and JSON scanners: `python -m scripts.fuzz --seconds 60 --seed 1`."""
