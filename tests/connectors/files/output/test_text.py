"""The text formats, a column at a time, against a reference that formats one value at a time."""

import base64
import io
import sys

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamsketch._engine.clock import format_time
from beamsketch._engine.description import TIME_TYPE
from beamsketch._values.arrow import from_arrow
from beamsketch.connectors.files.output import aligned
from beamsketch.connectors.files.output.cells import to_cells
from beamsketch.connectors.files.output.text import WHITESPACE
from beamsketch.connectors.files.output.writers import text_writer
from tests import text_reference as reference
from tests.keys import KEYS, columns, floats, micros, texts


def written(batches, format, to_terminal=False):
    out = io.BytesIO()
    writer = text_writer(format, out, batches[0].schema, to_terminal=to_terminal)
    for batch in batches:
        writer.write(batch)
    writer.close()
    return out.getvalue().decode()


def plain_rows(batch):
    def values(name):
        if name.startswith("window_"):
            return [
                time if time is None else format_time(time)
                for time in batch[name].cast(pa.int64()).to_pylist()
            ]
        if name == "hll":
            return [
                data if data is None else base64.b64encode(data).decode() for data in batch[name].to_pylist()
            ]
        decoded = from_arrow(batch[name]).compact().decode()
        if name == "estimate":  # Beyond the greatest F2, an answer was a float before it was rounded.
            return [float(value) if value and abs(value) > 2**126 else value for value in decoded]
        return decoded

    return list(zip(*map(values, batch.schema.names), strict=True))


@pytest.mark.parametrize(("kind", "keys"), KEYS, ids=[str(kind) for kind, _ in KEYS])
@settings(max_examples=20)
@given(st.data(), st.integers(0, 5), texts.map(lambda name: f"{name}_"))
def test_every_format_agrees_with_the_reference(kind, keys, data, size, key):
    strategies = {
        "window_start": (TIME_TYPE, micros),
        "window_end": (TIME_TYPE, st.none()),
        key: (kind, keys),
        "metric": (pa.string(), st.just("top")),
        "column": (pa.string(), texts),
        "estimate": (pa.float64(), floats),
        "exact": (pa.bool_(), st.booleans()),
        "count": (pa.int64(), st.integers(-(10**7), 10**7)),
        "hll": (pa.binary(), st.binary(max_size=7)),
    }
    batch = pa.record_batch({name: data.draw(columns(*each, size)) for name, each in strategies.items()})
    batches, names, rows = [batch[:2], batch[2:]], batch.schema.names, plain_rows(batch)
    assert written(batches, "jsonl") == reference.json_lines(names, rows)
    assert written(batches, "csv") == reference.delimited(names, rows, ",", False)
    assert written(batches, "tsv", to_terminal=True) == reference.delimited(names, rows, "\t", True)
    assert written(batches, "table") == reference.aligned(names, rows, [key], ["estimate", "count"])


def as_rejects(cells):
    return pa.record_batch(
        {name: pa.array(cells, pa.string()) for name in ("file", "place", "reason", "row")}
    )


@settings(max_examples=200)
@given(st.lists(texts, min_size=1, max_size=4))
def test_awkward_text(cells):
    batch = as_rejects(cells)
    names, rows = batch.schema.names, plain_rows(batch)
    assert written([batch], "jsonl") == reference.json_lines(names, rows)
    for to_terminal in (False, True):
        assert written([batch], "csv", to_terminal) == reference.delimited(names, rows, ",", to_terminal)


def test_every_character_before_a_formula():
    batch = as_rejects([f"{chr(code)}=" for code in range(0x3100)])
    names, rows = batch.schema.names, plain_rows(batch)
    assert written([batch], "jsonl") == reference.json_lines(names, rows)
    assert written([batch], "csv") == reference.delimited(names, rows, ",", False)
    assert set(WHITESPACE) == set(filter(str.isspace, map(chr, range(sys.maxunicode + 1))))


def test_floats_of_every_size_have_the_digits_that_python_gives():
    rng = np.random.default_rng(0)
    values = np.concatenate(
        [rng.random(20_000) * 10.0 ** rng.integers(-8, 22, 20_000), 10.0 ** np.arange(-9, 22)]
    )
    values = [*values.tolist(), *(-values.round(2)).tolist()]
    expected = [str(int(value)) if value.is_integer() else repr(value) for value in values]
    assert to_cells(pa.array(values)).text.to_pylist() == expected


def test_a_table_too_large_for_memory_is_aligned_to_its_widest_cell(monkeypatch):
    monkeypatch.setattr(aligned, "_HELD_BYTES", 100)
    batches = [as_rejects(["a"] * 50), as_rejects(["a much wider cell"])]
    rows = [row for batch in batches for row in plain_rows(batch)]
    assert written(batches, "table") == reference.aligned(batches[0].schema.names, rows, [], [])


def test_a_huge_float_is_not_shown_with_all_its_digits():
    batch = pa.record_batch({"estimate": [9.999999999999996e299, 1.2345678901234567e100, 2.0**70]})
    shown = aligned.readable_numbers(batch, "estimate").to_pylist()
    assert shown == ["1e+300", "1.23457e+100", f"{2**70:,}"]
