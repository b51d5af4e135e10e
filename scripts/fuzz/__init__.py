"""A differential fuzzer for the CSV, JSON and log scanners. Run it with `make fuzz`."""
