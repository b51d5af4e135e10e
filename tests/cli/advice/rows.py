"""Advice on expressions, lists and the reading of numbers."""

CHOOSE = "_rows/test_choose.py"

FOLLOWED_BY_TEST = {
    "so write a column of that name as": ("_rows/test_expressions.py", "test_a_reserved_word_is_quoted"),
    "for a row for each item, add --explode {}": (
        CHOOSE,
        "test_explodes_lists_and_accounts_for_the_empty_ones",
    ),
    "to cut text into one": (CHOOSE, "test_explodes_a_derived_list_and_rejects_what_is_no_list"),
}

NOT_FOLLOWED = {"--derive {}": "It is what messages call an expression, and no advice."}
