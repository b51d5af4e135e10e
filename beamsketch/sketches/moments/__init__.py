"""How were the frequencies spread? Moments, entropy, and projections that keep distances."""
