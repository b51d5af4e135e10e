"""Folders of sketches: their parts belong together, and any other files with the same rows do not."""

import shutil
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beamsketch._errors import UsageError
from beamsketch.connectors import WriteResults
from beamsketch.connectors.files.sketches.repeats import refuse_repeats
from beamsketch.connectors.files.sketches.sketch_file import SketchFile
from beamsketch.sketches import Count
from tests.batches import batch_of, rows_in

ROWS = [(None, None, key, -key, "count", "v", None, Count().to_bytes()) for key in range(12)]


def save(path, shares, **described):
    batches = [batch_of(rows, ["k", "count"], "sketches", [("count", "v")], **described) for rows in shares]
    with beam.Pipeline(FnApiRunner()) as pipeline:
        pipeline | beam.Create(batches) | WriteResults(path)
    return [
        SketchFile.open(str(each)) for each in (sorted(Path(path).iterdir()) if path[-1] == "/" else [path])
    ]


@pytest.mark.parametrize("described", [{"inputs": "in.csv"}, {"origins": ("a", "b")}], ids=["run", "rollup"])
def test_parts_are_not_repeats_but_the_same_rows_in_another_form_are(tmp_path, described):
    thirds = save(f"{tmp_path}/thirds/", [ROWS[at::3] for at in range(3)], **described)
    halves = save(f"{tmp_path}/halves/", [ROWS[:5], ROWS[5:]], **described)
    (whole,) = save(f"{tmp_path}/whole.parquet", [ROWS[5:], ROWS[:5]], **described)
    copy = SketchFile.open(shutil.copy(thirds[1].path, f"{tmp_path}/thirds/copy.parquet"))
    other = save(f"{tmp_path}/other/", [ROWS[:5], ROWS[5:]], inputs="other.csv")
    assert (len(thirds), len(halves)) == (3, 2)
    refuse_repeats([*thirds, *other])
    for repeat in (halves[1], whole, copy):
        with pytest.raises(UsageError, match="hold the same rows"):
            refuse_repeats([*thirds, repeat])


def test_a_row_group_is_read_with_the_keys_that_are_asked_for(tmp_path):
    (file,) = save(f"{tmp_path}/a.parquet", [ROWS], inputs="in.csv")
    batch = file.read(0, ["count", "k"])
    assert batch.schema.names[2:] == ["key_count", "k", "metric", "column", "pane", "sketch"]
    assert rows_in([batch]) == [(*row[:2], row[3], row[2], *row[4:]) for row in ROWS]
