"""The check that most tests rely on must itself be able to fail."""

import pytest

from tests import exact

SITES, USERS = 60, 100
ROWS = [{"site": site, "user": user} for site in range(SITES) for user in range(USERS)]


def check(shifts, kind="distinct", **parameters):
    """Every true answer is `USERS`. The first ones are shifted, and all have bounds of 5 to each side."""
    results = [
        {"window_start": None, "window_end": None, "site": site, "metric": kind, "column": "user"}
        | {"estimate": USERS + shift, "lower": USERS + shift - 5, "upper": USERS + shift + 5}
        | {"exact": False, "count": USERS, "nulls": 0}
        for site, shift in enumerate([*shifts, *[0] * (SITES - len(shifts))])
    ]
    return exact.check(results, ROWS, [{"kind": kind, "column": "user", **parameters}], ["site"])


@pytest.mark.parametrize("kind", ["distinct", "f2"])
def test_shifted_answers_fail(kind):
    assert check([5] * SITES, kind) == 1
    for shift in (6, -6):
        with pytest.raises(AssertionError, match="only 0 of 60 bounds hold"):
            check([shift] * SITES, kind)


def test_the_misses_allowed_follow_the_confidence():
    # Of 60 bounds at 95%, 9 or more miss with a chance of 0.0028, and 10 or more with 0.0007.
    assert check([6] * 9) == 51 / 60
    with pytest.raises(AssertionError, match="only 50 of 60"):
        check([6] * 10)
    assert check([6] * 10, confidence=0.8) == 50 / 60
    with pytest.raises(AssertionError, match="only 57 of 60"):
        check([6] * 3, confidence=0.999)


def test_a_single_answer_that_is_far_off_fails():
    with pytest.raises(AssertionError, match="far outside"):
        check([16])
