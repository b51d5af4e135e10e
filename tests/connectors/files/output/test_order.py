"""The order of rows, in memory and through the merge of sorted runs, against Python's own sort."""

import random
from itertools import pairwise

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamsketch._errors import DataError
from beamsketch._values.encoding import sort_key
from beamsketch.connectors.files.output import external_sort, order
from beamsketch.connectors.files.output.external_sort import merge_runs, sort_run
from beamsketch.connectors.files.output.order import compact, in_order
from beamsketch.transforms import local_shuffle
from beamsketch.transforms.local_shuffle import temporary_store
from tests.batches import answers, batch_of, rows_in
from tests.keys import KEYS, columns

METRICS = [("top", "page"), ("distinct", "user"), ("distinct", "page")]


def sorted_rows(groups):
    rows = [row for group in groups for row in group]
    return sorted(rows, key=lambda row: (row[:2], *map(sort_key, row[2:4]), METRICS.index(row[4:6])))


def as_batch(groups):
    rows = [row for group in groups for row in group]
    return batch_of(rows, ["site", "n"], metrics=METRICS, key_types=[pa.string(), pa.int64()])


@pytest.fixture
def tiny_limits(monkeypatch):
    monkeypatch.setattr(local_shuffle, "MEMORY_BUDGET", 3000)
    monkeypatch.setattr(order, "PIECE_ROWS", 50)
    for name, limit in {"BLOCK_ROWS": 16, "STEP_BYTES": 1000, "MOST_RUNS": 4}.items():
        monkeypatch.setattr(external_sort, name, limit)


@pytest.mark.usefixtures("tiny_limits")
@pytest.mark.parametrize("count", [1, 2, 4, 5, 19])
def test_any_number_of_runs_merge_into_the_same_pieces(count):
    groups = answers(random.Random(count), METRICS, 500)
    # Runs differ in their metrics, and so in which columns are all null.
    shares = [[group for group in groups[at::count] if at % 3 or group[0][4] != "top"] for at in range(count)]
    shares[-1] += [group for group in groups if not any(group in share for share in shares)]
    with temporary_store() as store:
        runs = [sort_run([compact(as_batch(share)), compact(as_batch([]))], store) for share in shares]
        pieces = list(merge_runs(runs, store)[1])
    assert rows_in(pieces) == sorted_rows(groups)
    assert [len(piece) for piece in pieces] == [len(piece) for piece in in_order([as_batch(groups)])[1]]
    assert 50 <= max(map(len, pieces)) < 50 + 4 + len(METRICS)
    assert all(rows_in([one])[-1][:4] != rows_in([other])[0][:4] for one, other in pairwise(pieces))
    edges = [(rows_in([piece])[0][:6], rows_in([piece])[-1][:6]) for piece in pieces]
    assert all(before[1] != after[0] for before, after in pairwise(edges))


@pytest.mark.usefixtures("tiny_limits")
def test_the_merge_holds_few_rows_at_a_time(monkeypatch):
    groups = answers(random.Random(0), METRICS, 2000)
    sort_order, sizes = order.CompactForm.sort_order, []
    with temporary_store() as store:
        runs = [sort_run([compact(as_batch(groups[at::20]))], store) for at in range(20)]
        monkeypatch.setattr(
            order.CompactForm,
            "sort_order",
            lambda form, table: sizes.append(len(table)) or sort_order(form, table),
        )
        total = sum(map(len, merge_runs(runs, store)[1]))
    assert total == sum(map(len, groups)) > 10 * max(sizes)


def test_large_sketches_make_small_pieces(monkeypatch):
    monkeypatch.setattr(order, "PIECE_BYTES", 1000)
    rows = [(None, None, key, "distinct", "user", None, bytes(400)) for key in range(7)]
    assert [len(piece) for piece in in_order([batch_of(rows, ["k"], "sketches")])[1]] == [3, 3, 1]


@pytest.mark.parametrize(("kind", "keys"), KEYS, ids=[str(kind) for kind, _ in KEYS])
@settings(max_examples=15)
@given(st.data())
def test_keys_of_every_type_sort_by_value_with_nulls_first(kind, keys, data):
    column = data.draw(columns(kind, keys, 12))
    rows = [(None, None, None, "count", "v", at, b"") for at in range(12)]
    batch = batch_of(rows, ["k"], "sketches").set_column(2, "k", column)
    values = (column.cast(f"int{kind.bit_width}") if pa.types.is_temporal(kind) else column).to_pylist()
    (piece,) = in_order([batch])[1]
    assert piece["pane"].to_pylist() == sorted(
        range(12), key=lambda at: () if values[at] is None else (values[at],)
    )
    assert piece["k"].type == kind


def test_batches_that_do_not_fit_together_are_refused():
    numbers, texts = (batch_of([(0, 1, key, "count", "v", None, b"")], ["k"], "sketches") for key in (1, "a"))
    with pytest.raises(DataError, match="types differ"):
        in_order([numbers, texts])
    with pytest.raises(DataError, match="the columns"):
        in_order([numbers, batch_of([], ["other"], "sketches")])
