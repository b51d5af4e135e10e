import apache_beam as beam
import pytest

from beamsketch.transforms import Summarize
from tests.running import as_dicts, collect


def test_a_value_that_a_sketch_refuses_is_skipped_with_the_other_bad_rows():
    rows = [{"id": 1}, {"id": "x"}, {"id": None}, {"id": 2}, {"id": 2.5}]
    summarize = Summarize([{"kind": "missing", "column": "id"}], skip_bad_rows=True)
    (row,) = collect(lambda pipeline: as_dicts(pipeline | beam.Create(rows) | summarize))
    assert (row["verdict"], row["count"], row["nulls"]) == ("complete", 2, 1)


def counted(rows, **arguments):
    summarize = Summarize([{"kind": "count", "column": "n"}], weight="n", **arguments)
    return collect(lambda pipeline: as_dicts(pipeline | beam.Create(rows) | summarize))[0]["count"]


def test_a_limit_skips_bad_rows_up_to_it():
    rows = [{"n": 2}, {"n": "x"}, {"n": 3}, {"n": "y"}]
    assert counted(rows, max_rejects=2) == counted(rows, max_rejects="50%") == 5
    with pytest.raises(Exception, match="too many rows were rejected: 2 of 4"):
        counted(rows, max_rejects=1)


def test_without_a_limit_a_pipeline_only_warns_that_every_row_was_rejected(caplog):
    assert counted([{"n": "x"}], skip_bad_rows=True) == 0
    assert caplog.text.count("every row was rejected") == 1
    with pytest.raises(Exception, match="every row was rejected"):
        counted([{"n": "x"}], max_rejects=5)
