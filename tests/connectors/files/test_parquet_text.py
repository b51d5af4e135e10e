"""Our decoder of text pages gives what Arrow gives, or leaves the page to Arrow."""

import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch.connectors.files.parquet import reader, text_pages
from beamsketch.connectors.files.parquet.text_pages import TextColumn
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


def ours(data, leaf=0):
    source = pa.BufferReader(data)
    metadata = pq.read_metadata(source)
    column = TextColumn(source, metadata, list(range(metadata.num_row_groups)), leaf)
    rows = sum(metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
    return [
        value
        for at in range(0, rows, 701)
        for value in column.take(min(701, rows - at)).cast(pa.binary()).to_pylist()
    ]


def arrows(data, name="v"):
    return (
        pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        .read([name])[name]
        .cast(pa.binary())
        .to_pylist()
    )


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("use_dictionary", [False, True])
@pytest.mark.parametrize("null_share", [None, 0, 0.3, 1])
def test_the_usual_layouts_are_decoded_without_arrow(
    compression, version, use_dictionary, null_share, monkeypatch
):
    values = texts(4000, null_share or 0)
    options = {"compression": compression, "data_page_version": version, "use_dictionary": use_dictionary}
    data = stored(values, nullable=null_share is not None, write_page_checksum=use_dictionary, **options)
    monkeypatch.delattr(text_pages.pq, "ParquetFile")
    assert ours(data) == [None if value is None else value.encode() for value in values]


@pytest.mark.parametrize(
    "options", [{"compression": "gzip"}, {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}]
)
def test_other_layouts_are_left_to_arrow(options):
    data = stored(texts(4000, 0.1), **options)
    assert ours(data) == arrows(data)


def test_arrow_takes_over_in_the_midst_of_a_column(monkeypatch):
    def gives_up(*arguments, real=text_pages._read_pages):
        yield from list(real(*arguments))[:3]
        raise text_pages._NotPlain

    monkeypatch.setattr(text_pages, "_read_pages", gives_up)
    data = stored(texts(4000, 0.1))
    assert ours(data) == arrows(data)


def test_files_from_other_writers(shared_data):
    compared = 0
    for path in sorted((shared_data / "parquet-testing").glob("*.parquet")):
        data, file = path.read_bytes(), pq.ParquetFile(path)
        for leaf, column in enumerate(file.schema):
            if (
                column.path in file.schema_arrow.names
                and file.schema_arrow.field(column.path).type == pa.string()
            ):
                assert ours(data, leaf) == arrows(data, column.path), path.name
                compared += 1
    assert compared > 30


@pytest.mark.parametrize(
    "options", [{"compression": "none"}, {"compression": "snappy", "data_page_version": "2.0"}]
)
def test_damaged_pages_never_read_differently_from_arrow(options):
    def outcome(read, data):
        try:
            return read(data)
        except (OSError, pa.ArrowException):
            return None

    data, rng, refused = stored(texts(900, 0.2), **options), random.Random(0), 0
    pages_end = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    for _ in range(600):
        at = rng.randrange(4, pages_end)
        damaged = data[:at] + rng.randbytes(1) + data[at + 1 :]
        own, theirs = outcome(ours, damaged), outcome(arrows, damaged)
        refused += own is None
        # Arrow also minds the statistics in a header, which we pass over.
        assert own in (theirs, None) or (theirs is None and own == arrows(data))
    assert refused > 20


@pytest.mark.parametrize("flags", ["--by site --weight n", ""])
def test_a_job_beside_other_columns_and_with_none(cli, monkeypatch, flags):
    monkeypatch.setattr(reader, "LEAST_ROWS_FOR_OWN_TEXT", 0)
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
