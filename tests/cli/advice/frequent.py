"""Advice on top lists that are not proven."""

_TEST = "cli/test_top_lists.py"

FOLLOWED_BY_TEST = {
    "--capacity {} would settle that": (_TEST, "test_the_named_capacity_settles_the_list"),
    "--verify does so wherever": (_TEST, "test_the_named_capacity_settles_the_list"),
    "the limit, may settle that": (_TEST, "test_a_capacity_beyond_the_limit_is_not_promised"),
    "The capacity is at its limit": (_TEST, "test_a_list_that_no_capacity_proves_stays_unknown"),
}
