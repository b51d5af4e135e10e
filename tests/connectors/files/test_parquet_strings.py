import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch._errors import DataError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.parquet.strings import with_large_strings
from beamsketch.connectors.files.plan import plan
from tests import exact


def texts(size, null_share):
    rng = random.Random(size)
    words = ["", "é" * 40, *(f"{n}" * (n % 23) for n in range(size))]
    return [None if rng.random() < null_share else rng.choice(words[: 3 + at]) for at in range(size)]


def stored(values, *, nullable=True, **options):
    out = pa.BufferOutputStream()
    table = pa.table([values], schema=pa.schema([pa.field("v", pa.string(), nullable)]))
    pq.write_table(
        table,
        out,
        row_group_size=1700,
        data_page_size=900,
        write_batch_size=53,
        dictionary_pagesize_limit=4000,
        **options,
    )
    return out.getvalue().to_pybytes()


@pytest.mark.parametrize("store_schema", [False, True])
@pytest.mark.parametrize("null_share", [None, 0.3, 1])
@pytest.mark.parametrize(
    "options",
    [
        {"compression": "none", "use_dictionary": False},
        {"compression": "zstd", "data_page_version": "2.0"},
        {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"},
    ],
)
def test_text_keeps_its_value_in_every_layout(load, write, options, null_share, store_schema):
    values = texts(4000, null_share or 0)
    path = write(stored(values, nullable=null_share is not None, store_schema=store_schema, **options))
    assert load(path, "v", split_bytes=5000).rows == [(value,) for value in values]


@pytest.mark.parametrize(
    ("options", "text_type"),
    [({}, pa.large_string()), ({"use_deprecated_int96_timestamps": True}, pa.string())],
)
def test_a_rebuilt_footer_changes_nothing_but_the_type_of_text(tmp_path, options, text_type):
    table = pa.table(
        {
            "text": ["a"],
            "at": pa.array([datetime(2024, 1, 1, tzinfo=UTC)], pa.timestamp("ns", "Asia/Tokyo")),
            "took": [timedelta(1)],
            "price": [Decimal("1.10")],
            "user": [{"tags": [1]}],
        }
    )
    pq.write_table(table, tmp_path / "a", **options)
    plain = pq.ParquetFile(tmp_path / "a")
    found = pq.ParquetFile(tmp_path / "a", metadata=with_large_strings(plain.metadata)).read()
    assert found == plain.read().set_column(0, "text", pa.array(["a"], text_type))


def test_text_that_fails_its_checksum_is_refused(load, write):
    data = stored([f"user-{n}" for n in range(3000)], compression="none", write_page_checksum=True)
    with pytest.raises(DataError, match="checksum"):
        load(write(data.replace(b"user-1234", b"user-XXXX")), "v")


@pytest.mark.parametrize("flags", ["--by site --weight n", ""])
def test_a_job_beside_other_columns_and_with_none(cli, flags):
    rows = [
        {**row, "page": row["page"] and f"{row['page']}-{at % 200}"}
        for at, row in enumerate(exact.visits(random.Random(0), 900))
    ]
    pq.write_table(pa.Table.from_pylist(rows), "in.parquet", row_group_size=250, use_dictionary=False)
    results = cli.rows(f"run in.parquet --f2 page {flags}")
    exact.check(
        results,
        rows,
        [{"kind": "f2", "column": "page"}],
        ["site"] if flags else [],
        weight="n" if flags else None,
    )


def test_a_writer_whose_name_is_not_text_does_no_harm(load, write):
    data = stored(["a", "b"]).replace(b"parquet-cpp-arrow", b"parquet-cpp-arro\xff")
    assert load(write(data), "v").rows == [("a",), ("b",)]


@pytest.mark.parametrize("store_schema", [False, True])
@pytest.mark.parametrize(
    ("distinct", "kind"), [(3, pa.dictionary(pa.int32(), pa.string())), (5000, pa.large_string())]
)
def test_text_arrives_in_the_layout_that_is_quickest_to_hash(tmp_path, distinct, kind, store_schema):
    table = pa.table({"v": [f"user-{n % distinct}" for n in range(5000)]})
    pq.write_table(table, tmp_path / "a", store_schema=store_schema)
    (split,) = plan(FileOptions((str(tmp_path / "a"),)), RowSpec(("v",)), workers=1, scratch="")
    (batch,) = split.reader.batches(split, lambda _: None)
    assert batch.columns["v"].type == kind
