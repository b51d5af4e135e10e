import json
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from beamsketch._engine.description import Description, content_of
from beamsketch.sketches import DistinctCount, HeavyHitters

GOLDEN = Path(__file__).parents[1] / "golden" / "v1" / "sketches.parquet"


def test_a_description_comes_back_from_a_schema():
    metrics = {("top", "page"): HeavyHitters(), ("distinct", "user"): DistinctCount(precision=9)}
    given = Description(("site",), metrics, "bytes", (2, 1, 0, "micros", "UTC"), ("a",), "s", True, "in.csv")
    schema = pa.schema([], given.to_schema_metadata("sketches"))
    found = Description.of(schema)
    assert content_of(schema) == "sketches"
    assert replace(found, metrics={}) == replace(given, metrics={})
    assert [(label, empty.to_bytes()) for label, empty in found.metrics.items()] == [
        (label, empty.to_bytes()) for label, empty in metrics.items()
    ]


def test_a_schema_without_metadata_has_no_description():
    assert Description.of(pa.schema([])) is None
    assert content_of(pa.schema([])) is None


def test_a_sketch_file_stores_what_the_first_release_stored():
    schema = pq.read_schema(GOLDEN)
    again = replace(Description.of(schema), sessions=True, inputs="in.csv").to_file_metadata()
    assert again == {b"beamsketch": schema.metadata[b"beamsketch"]}
    assert json.loads(again[b"beamsketch"])["version"] == 1
