"""Tables that `deltalake` and `pyiceberg` wrote give the rows that were put in and not taken out."""

import datetime as dt
import json
import shutil
import sys
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, WriterProperties, write_deltalake
from pyiceberg.manifest import FileFormat
from pyiceberg.transforms import DayTransform
from pyiceberg.types import LongType, StringType

from beamsketch._rows.spec import RowSpec
from beamsketch.connectors import ReadFiles
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.parquet import reader
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.files.read import read
from tests import lakes
from tests.running import collect

START = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)


def events(ids):
    return pa.table(
        {
            "id": pa.array(ids, pa.int64()),
            "at": pa.array([START + dt.timedelta(hours=6 * n) for n in ids], pa.timestamp("us", "UTC")),
            "shop": pa.array([n % 3 or None for n in ids], pa.int64()),
            "site": pa.array([("a b", "x/y%20", "é")[n % 3] for n in ids], pa.string()),
        }
    )


class Delta:
    def __init__(self, schema):
        self.partitions = []

    def partition_by(self, *names):
        self.partitions = list(names)

    def append(self, rows, **more):
        write_deltalake("lake", rows, mode="append", partition_by=self.partitions or None, **more)

    def overwrite(self, rows):
        write_deltalake("lake", rows, mode="overwrite", partition_by=self.partitions or None)

    def delete(self, condition):
        DeltaTable("lake").delete(condition)

    def widen(self, rows):
        self.append(rows, schema_mode="merge")

    def version(self):
        return DeltaTable("lake").version()


class Iceberg:
    def __init__(self, schema):
        self.table = lakes.iceberg_table("lake", schema)
        self.append, self.overwrite, self.delete = self.table.append, self.table.overwrite, self.table.delete

    def partition_by(self, *names):
        with self.table.update_spec() as spec:
            for name in names:
                spec.add_identity(name)

    def widen(self, rows):
        with self.table.update_schema() as schema:
            schema.union_by_name(rows.schema)
        self.append(rows)

    def version(self):
        return self.table.current_snapshot().snapshot_id


@pytest.fixture(params=[Delta, Iceberg])
def lake(request, cli):
    return request.param(events([]).schema)


def counts(cli, line):
    """How many rows each key has."""
    key = line.split("--by ")[1].split()[0]
    return {row[key]: row["estimate"] for row in cli.rows(f"run {line} --count id")}


def all_rows(path="lake", **arguments):
    batches = collect(lambda pipeline: pipeline | ReadFiles(path, **arguments))
    return sorted((row for batch in batches for row in batch.to_pylist()), key=lambda row: row["id"])


def test_every_version_has_its_live_rows(lake, cli):
    lake.partition_by("shop", "site")
    steps = [
        (lambda: lake.append(events(range(10))), range(10)),
        (lambda: lake.append(events(range(10, 20))), range(20)),
        (lambda: lake.delete("id < 7"), range(7, 20)),
        (lambda: lake.overwrite(events(range(30, 35))), range(30, 35)),
    ]
    versions = {}
    for change, live in steps:
        change()
        versions[lake.version()] = live
    assert all_rows() == events(range(30, 35)).to_pylist()
    for version, live in versions.items():
        assert counts(cli, f"lake --table-version {version} --by shop") == Counter(
            n % 3 or None for n in live
        )
    cli("run lake --count id --table-version 99").assert_refused(2, "99", str(lake.version()))


def test_a_column_that_was_added_is_null_in_older_rows(lake, cli):
    lake.append(events([1, 2]))
    before = lake.version()
    lake.widen(events([3]).append_column("tier", pa.array(["gold"])))
    assert counts(cli, "lake --by tier") == {None: 2, "gold": 1}
    cli(f"run lake --table-version {before} --count tier").assert_refused(2, "no column 'tier'")
    cli("run lake --count teir").assert_refused(2, "Did you mean 'tier'")


def test_a_table_with_no_rows_and_one_that_was_moved(lake, cli):
    lake.append(events([1, 2, 4]))
    shutil.copytree("lake", "a copy")
    lake.delete("id > 0")
    assert counts(cli, "lake --by shop") == {}
    shutil.rmtree("lake")
    assert counts(cli, "'a copy/' --by shop") == {1: 2, 2: 1}


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_partition_columns_keep_their_types(kind, cli):
    rows = pa.table(
        {
            "id": [1],
            "day": [dt.date(2024, 1, 31)],
            "hour": pa.array([START], pa.timestamp("us", "UTC")),
            "is_paid": [True],
            "price": pa.array([Decimal("1.50")], pa.decimal128(5, 2)),
            "zip": ["007"],
        }
    )
    lake = kind(rows.schema)
    lake.partition_by(*rows.schema.names[1:])
    lake.append(rows)
    assert all_rows() == rows.to_pylist()


def test_filters_open_only_the_files_that_can_match(lake, cli):
    for day in range(5):
        lake.append(events(range(4 * day, 4 * day + 4)))
    for path in Path("lake").rglob("*.parquet"):
        if 8 not in pq.read_table(path)["id"].to_pylist():
            path.write_bytes(b"damaged")
    for choice in ("--where 'id >= 8 AND id < 12'", "--time at --since 2024-01-03 --until 2024-01-03T23:00"):
        assert counts(cli, f"lake {choice} --by id") == dict.fromkeys(range(8, 12), 1)
    cli("run lake --count id").assert_refused(1, "cannot be read as Parquet")


def test_a_missing_library_is_named(lake, cli, monkeypatch):
    lake.append(events([1]))
    for name in ("deltalake", "pyiceberg"):
        monkeypatch.setitem(sys.modules, name, None)
    cli("run lake --count id").assert_refused(2, "beamsketch[lake]")


NESTED = pa.table({"id": [1, 2], "user": [{"name": "ann"}, None], "items": [[{"sku": "a"}], []]})
RENAMED = [
    {"id": 1, "buyer.login": "ann", "items": [{"code": "a"}]},
    {"id": 2, "buyer.login": None, "items": []},
]


def test_iceberg_columns_go_by_their_ids(cli):
    table = lakes.iceberg_table("lake", NESTED.append_column("note", pa.array(["old"] * 2)).schema)
    table.append(NESTED.append_column("note", pa.array(["old"] * 2)))
    with table.update_schema() as schema:
        schema.rename_column("user.name", "login").rename_column("items.element.sku", "code")
        schema.delete_column("note")
    with table.update_schema() as schema:
        schema.rename_column("user", "buyer").add_column("note", StringType())
    assert all_rows() == [row | {"note": None} for row in RENAMED]
    assert all_rows(table.metadata_location) == all_rows()


def test_delta_columns_go_by_their_physical_names(cli):
    write_deltalake("lake", NESTED, configuration={"delta.columnMapping.mode": "name"})
    (metadata,) = (action for action in lakes.delta_actions("lake") if "metaData" in action)
    text = json.dumps(json.loads(metadata["metaData"]["schemaString"]))
    for old, new in {"user": "buyer", "name": "login", "sku": "code"}.items():
        text = text.replace(f'"name": "{old}"', f'"name": "{new}"')
    lakes.commit_to_delta("lake", {"metaData": metadata["metaData"] | {"schemaString": text}})
    assert all_rows() == RENAMED


def test_iceberg_with_hidden_partitions_a_wider_type_and_imported_files(cli):
    narrow = events([1, 5]).set_column(0, "id", pa.array([1, 5], pa.int32()))
    table = lakes.iceberg_table("lake", narrow.schema)
    pq.write_table(narrow, "imported.parquet")
    table.add_files([f"file://{Path('imported.parquet').resolve()}"])
    with table.update_spec() as spec:
        spec.add_field("at", DayTransform())
    with table.update_schema() as schema:
        schema.update_column("id", LongType()).rename_column("site", "host")
    table.append(events([5, 9]).rename_columns({"site": "host"}))
    assert counts(cli, "lake --where 'id > 1' --by host") == {"é": 2, "a b": 1}


DELETED = [0, 7, 8, 99, 100, 101, 998]


@pytest.mark.parametrize("kind", ["Delta", "Iceberg"])
def test_deleted_rows_are_left_out_wherever_a_file_is_cut(kind, cli, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_ROWS", 37)
    rows = events(range(1000))
    if kind == "Delta":
        settings = {"delta.enableDeletionVectors": "true"}
        write_deltalake(
            "my lake",
            rows,
            configuration=settings,
            writer_properties=WriterProperties(max_row_group_size=100),
        )
        lakes.add_deletion_vector("my lake", DELETED)
    else:
        table = lakes.iceberg_table("my lake", rows.schema)
        table.transaction().set_properties({"write.parquet.row-group-limit": "100"}).commit_transaction()
        table.append(rows)
        lakes.add_delete_file(table, DELETED)
    spec = RowSpec(("id",))
    splits = plan(FileOptions(("my lake",)), spec, workers=1, scratch="", split_bytes=4000)
    ids = [n for split in splits for batch in read(split, spec) for n in batch.columns["id"].to_pylist()]
    assert (len(splits) > 2, ids) == (True, [n for n in range(1000) if n not in DELETED])
    assert list(counts(cli, "'my lake' --where 'id >= 997' --by id")) == [997, 999]


@pytest.mark.parametrize(
    ("how", "name"),
    [({"content": 2}, "equality delete files"), ({"file_format": FileFormat.PUFFIN}, "deletion vectors")],
)
def test_other_iceberg_deletes_are_refused_by_name(cli, how, name):
    table = lakes.iceberg_table("lake", events([]).schema)
    table.append(events([1, 2]))
    lakes.add_delete_file(table, [0], **how)
    cli("run lake --count id").assert_refused(2, name)


def test_an_unknown_delta_feature_and_a_damaged_log_are_refused(cli):
    write_deltalake("lake", events([1]))
    features = {"readerFeatures": ["timeMachine"], "writerFeatures": ["timeMachine"]}
    lakes.commit_to_delta("lake", {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    outcome = cli("run lake --count id")
    assert (outcome.status != 0, "timeMachine" in outcome.err, "Traceback" in outcome.err) == (
        True,
        True,
        False,
    )
    lakes.commit_to_delta("lake", "damaged")
    cli("run lake --count id").assert_refused(1, "cannot be read as a table in the Delta format")


def test_of_two_latest_iceberg_versions_one_must_be_named(cli):
    table = lakes.iceberg_table("lake", events([]).schema)
    table.append(events([1]))
    shutil.copy(min(Path("lake/metadata").glob("*.json")), "lake/metadata/00001-uncommitted.metadata.json")
    cli("run lake --count id").assert_refused(2, "Name the one that the catalog has")
    assert counts(cli, f"{table.metadata_location} --by id") == {1: 1}


def test_a_table_is_named_whole_and_only_it_has_versions(lake, cli):
    lake.append(events([1]))
    lake.overwrite(events([2]))
    cli("run 'lake/**/*.parquet' --count id").assert_refused(2, "Name that folder itself")
    cli("run lake --follow --count id").assert_refused(2, "without --follow")
    cli("run lake --format csv --count id").assert_refused(2, "Leave out --format")
    pq.write_table(events([1]), "plain.parquet")
    cli("run plain.parquet --count id --table-version 0").assert_refused(2, "one Delta or Iceberg table")
    assert counts(cli, "lake plain.parquet --by id") == {1: 1, 2: 1}
