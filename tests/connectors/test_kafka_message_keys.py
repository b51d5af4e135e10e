"""A message's key decides its partition, so its spelling must never change."""

import json

import pyarrow as pa
import pytest

from beamsketch._engine.results import as_text
from beamsketch.connectors.files.output.cells import python_values
from beamsketch.connectors.kafka.sink import message_keys


@pytest.mark.parametrize(
    "keys",
    [
        pa.array(["a", "", None, 'say "x"\\', "é😀", "\n\x7f"]),
        pa.array([b"a", b"\xff", None]),
        pa.array([-7, None]),
        pa.array([True, False, None]),
        pa.array([2.0, 0.1, 1e-7, float("inf"), None]),
        pa.array([0, 1500, None], pa.timestamp("us", "UTC")),
        pa.array([19_000], pa.date32()),
        pa.array([1, None]).cast(pa.decimal128(22, 2)),
        pa.nulls(2),
    ],
    ids=lambda keys: str(keys.type),
)
def test_keys_are_spelled_as_python_spells_json(keys):
    size = len(keys)
    labels = {"metric": pa.array(["top"] * size).dictionary_encode(), "column": ["pagé"] * size}
    rows = pa.record_batch(
        {"window_start": pa.nulls(size), "window_end": pa.nulls(size), "k": keys, **labels}
    )
    expected = [json.dumps([key, "top", "pagé"], default=as_text) for key in python_values(keys)]
    assert message_keys(rows).to_pylist() == expected
