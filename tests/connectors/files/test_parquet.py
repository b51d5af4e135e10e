from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors import ReadFiles
from beamsketch.connectors.files.parquet import reader
from tests.running import collect


def test_files_from_many_writers(load, shared_data):
    checked = 0
    for path in sorted((shared_data / "parquet-testing").glob("*.parquet")):
        table = pq.ParquetFile(path, coerce_int96_timestamp_unit="us").read()
        while any(pa.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
        # Times are left out since Python cannot hold them all; other tests read them.
        names = [
            f.name for f in table.schema if not (pa.types.is_nested(f.type) or pa.types.is_timestamp(f.type))
        ]
        if names:
            expected = list(zip(*(table[name].to_pylist() for name in names), strict=True))
            assert repr(load(path, *names, split_bytes=path.stat().st_size // 3).rows) == repr(expected), (
                path.name
            )
            checked += 1
    assert checked > 50


def test_every_scalar_type_keeps_its_value(load, tmp_path):
    half = np.float16(0.5)
    row = (True, 2**64 - 1, half, Decimal("1.10"), "é", b"\xff", date(1, 1, 1), time(1), timedelta(1))
    kinds = [None, pa.uint64(), pa.float16(), *[None] * 6]
    table = pa.table({f"c{at}": pa.array([row[at], None], kind) for at, kind in enumerate(kinds)})
    pq.write_table(table, tmp_path / "a")
    assert load(tmp_path / "a", *table.column_names).rows == [row, (None,) * len(row)]


def test_rows_are_numbered_across_row_groups_and_splits(load, tmp_path):
    weights = [None if number % 97 == 0 else number for number in range(1, 1001)]
    pq.write_table(pa.table({"W": weights, "k": ["a", "b"] * 500}), tmp_path / "a", row_group_size=30)
    loaded = load(tmp_path / "a", "k", weight="w", split_bytes=1000)
    assert len(loaded.splits) > 5
    assert loaded.rows == [("ba"[number % 2], number) for number in weights if number]
    assert loaded.places == [f"row {number}" for number in range(97, 1001, 97)]


def test_spark_timestamps_are_instants(load, tmp_path):
    table = pa.table({"t": [datetime(1970, 1, 1, 1, tzinfo=UTC)]})
    pq.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    assert load(tmp_path / "a", time="t", timezone="Asia/Tokyo").rows == [(3_600_000_000,)]


def test_partition_folders(load, tmp_path):
    table = pa.table({"city": ["São/Paulo", None, "Oslo"], "day": ["1970-01-02"] * 3, "n": [1, 2, 3]})
    pq.write_to_dataset(table, tmp_path / "t", ["city", "day"])
    (tmp_path / "t" / "_SUCCESS").write_text("done")
    day = 86_400_000_000
    assert set(load(tmp_path / "t", "city", "n").rows) == {("São/Paulo", 1), (None, 2), ("Oslo", 3)}
    assert load(tmp_path / "t", time="day").rows == [(day,)] * 3


def test_records_and_lists(load, tmp_path):
    pq.write_table(pa.table({"user": [{"id": 1, "tags": [1]}, None]}), tmp_path / "a")
    assert load(tmp_path / "a", "user.id").rows == [(1,), (None,)]
    for name, message in (
        ("user", "such as 'user.id'"),
        ("user.tags", "single values"),
        ("user.di", "'user.id'"),
    ):
        with pytest.raises(UsageError, match=message):
            load(tmp_path / "a", name)


def test_no_rows_and_damage(load, write, tmp_path):
    pq.write_table(pa.table({"a": pa.array([], pa.int8())}), tmp_path / "empty")
    assert load(tmp_path / "empty", "a").rows == []
    pq.write_table(pa.table({"a": range(5000)}), tmp_path / "a", write_page_checksum=True)
    whole = (tmp_path / "a").read_bytes()
    for damaged in (whole[:-9], whole[:500] + b"????" + whole[504:]):
        with pytest.raises(DataError, match="input cannot be read as Parquet"):
            load(write(damaged), "a")


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
def test_every_codec_that_is_written_today(load, tmp_path, codec):
    pq.write_table(pa.table({"n": range(100)}), tmp_path / "input", compression=codec)
    assert load(tmp_path / "input", "n").rows == [(n,) for n in range(100)]


@pytest.mark.parametrize("kind", [pa.string(), pa.dictionary(pa.int32(), pa.string())], ids=str)
def test_a_text_field_with_few_values_in_a_struct_across_row_groups(load, tmp_path, kind):
    plans = [f"plan {n % 3 + n // 1000}" for n in range(3000)]
    users = pa.StructArray.from_arrays([pa.array(plans).cast(kind)], ["plan"])
    pq.write_table(pa.table({"user": users, "plan": plans}), tmp_path / "input", row_group_size=1000)
    assert load(tmp_path / "input", "user.plan", "plan").rows == [(plan, plan) for plan in plans]
    assert load(tmp_path / "input", reads_all_columns=True).rows == [(plan, plan) for plan in plans]


def test_large_row_groups_are_cut_evenly_and_small_ones_joined(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_ROWS", 100)
    table, start = pa.table({"n": range(460)}), 0
    with pq.ParquetWriter(tmp_path / "a", table.schema) as writer:
        for size in (210, 30, 30, 60, 100, 30):
            writer.write_table(table.slice(start, size))
            start += size
    batches = collect(lambda pipeline: pipeline | ReadFiles(tmp_path / "a"))
    assert [len(batch) for batch in batches] == [70, 70, 70, 100, 20, 100, 30]
    assert pa.Table.from_batches(batches)["n"].to_pylist() == list(range(460))
