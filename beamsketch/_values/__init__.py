"""What a value is: its conversion from Python, NumPy and Arrow, its encoding, and its hash."""
