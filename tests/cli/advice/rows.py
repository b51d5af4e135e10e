"""Advice on expressions, lists and the reading of numbers."""

FOLLOWED_BY_TEST = {
    "so write a column of that name as": ("_rows/test_expressions.py", "test_a_reserved_word_is_quoted"),
}
