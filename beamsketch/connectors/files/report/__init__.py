"""One page that shows results, and opens offline."""
