import datetime as dt

import pytest

from beamsketch._engine.key_types import text_array
from beamsketch._engine.results import as_text
from beamsketch._values.convert import to_values

TIMES = [dt.datetime.min, dt.datetime(2024, 3, 1, 10), dt.datetime(1969, 3, 1, 0, 0, 0, 500), dt.datetime.max]


@pytest.mark.parametrize(
    "values", [TIMES, [time.replace(tzinfo=dt.UTC) for time in TIMES], [time.date() for time in TIMES]]
)
def test_a_column_of_times_is_spelled_as_each_one_is(values):
    assert text_array(to_values([*values, None]).compact()).to_pylist() == [*map(as_text, values), None]
