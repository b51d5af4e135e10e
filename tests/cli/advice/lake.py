"""Advice on lake tables."""

TESTS = "connectors/files/lake/test_tables.py"
WHOLE = TESTS, "test_a_table_is_named_whole_and_only_it_has_versions"

FOLLOWED_BY_TEST = {
    "Name that folder itself": WHOLE,
    "is for an input that is one Delta or Iceberg table": WHOLE,
    "is a lake table, not": WHOLE,
    "Name the one that the catalog has": (TESTS, "test_of_two_latest_iceberg_versions_one_must_be_named"),
}
