"""The advice about the sketches of other systems."""

_EXPORT = (
    "sketches/other_systems/test_columns.py",
    "test_an_export_needs_a_kind_and_a_seed_that_the_system_reads",
)

CASES = []
FOLLOWED_BY_TEST = {"--export-bigquery needs an hll_count metric": _EXPORT, "--export-{}: {}": _EXPORT}
