"""A few of the fuzzer's cases. `make fuzz` runs thousands, with bounds checks."""

from random import Random

import pytest

from scripts.fuzz import csv_cases, json_cases, log_cases


@pytest.mark.parametrize("check", [*csv_cases.CHECKS, *json_cases.CHECKS, *log_cases.CHECKS])
def test_the_scanners_agree_with_their_oracles(check, tmp_path):
    assert sum(check(Random(seed), tmp_path) for seed in range(20)) > 200
