import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors import ReadFiles
from beamsketch.connectors.files.follow import FollowFeed
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.plan import match

LOGS = {
    "Delta": "_delta_log/00000000000000000000.json",
    "Hudi": ".hoodie/hoodie.properties",
    "Iceberg": "metadata/00001-4f2a-9c.metadata.json",
}


@pytest.fixture(params=LOGS)
def refusal(request, write, tmp_path, monkeypatch):
    """Makes the table lake/table, and gives what its refusal says."""
    monkeypatch.chdir(tmp_path)
    write("{}", f"lake/table/{LOGS[request.param]}")
    for name in ("old", "new"):
        pq.write_table(pa.table({"id": [name]}), write("", f"lake/table/data/day=1/{name}.parquet"))
    return f"is a table in the {request.param} format"


def test_however_the_path_is_spelled(refusal, tmp_path, monkeypatch):
    file = "lake/table/data/day=1/old.parquet"
    (tmp_path / "link.csv").symlink_to(file)
    (tmp_path / "links").mkdir()
    (tmp_path / "links/day").symlink_to(tmp_path / "lake/table/data/day=1")
    globs = ["lake/*", "lake/**/*.parquet", "lake/table/data/*/*.parquet"]
    for path in ("lake", "lake/table/", "lake/table/data", file, f"file://{tmp_path}/{file}", *globs):
        with pytest.raises(UsageError, match=refusal):
            match([path])
    for path in ("link.csv", "links", "links/day/*"):
        with pytest.raises(UsageError, match=refusal):
            match([path])
    monkeypatch.chdir("lake/table/data/day=1")
    with pytest.raises(UsageError, match=refusal):
        match(["*.parquet"])


def test_every_command_refuses_and_an_export_is_read(refusal, cli, write):
    for line in ("run {} --distinct id", "rollup {}", "report {} -o page.html"):
        outcome = cli(line.format("lake/table/data/*/*.parquet"))
        assert (outcome.status, refusal in outcome.err) == (2, True)
    pq.write_table(pa.table({"id": ["new"]}), write("", "lake/export/part-0.parquet"))
    assert [row["estimate"] for row in cli.rows("run lake/export --distinct id")] == [1]


def test_following_is_refused_at_the_start_and_later(refusal):
    with pytest.raises(UsageError, match=refusal):
        ReadFiles("lake/table/data", follow=True)
    feed = FollowFeed(FileOptions(("lake/table/data",)), RowSpec(("id",)))
    with pytest.raises(DataError, match=refusal):
        feed.poll({}, None)


def test_text_files_and_the_log_itself_are_no_rows_of_the_table(refusal, write):
    write("id\n1\n", "lake/table/notes.csv")
    write("PAR1", "lake/table/_delta_log/10.checkpoint.parquet")
    for path in ("lake/table/notes.csv", "lake/table/_delta_log/10.checkpoint.parquet"):
        assert match([path]) == [path]


def test_any_folder_may_be_called_metadata(write, tmp_path):
    write("{}", "metadata/survey.metadata.json")
    path = str(write("PAR1", "data/a.parquet"))
    assert match([path]) == [path]
    assert len(match([str(tmp_path)])) == 2


@pytest.mark.parametrize(
    ("later", "live"),
    [
        ([], ["a b", "c"]),
        ([{"remove": {"path": "day=1/a%20b.parquet"}}], ["c"]),
        (
            [
                {"add": {"path": "day=1/c.parquet", "deletionVector": {"cardinality": 1}}},
                {"remove": {"path": "day=1/c.parquet"}},
            ],
            ["a b"],
        ),
        ([{"remove": {"path": "s3://bucket/table/day=1/c.parquet"}}], []),
        ([{"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}], []),
        ([{"protocol": {"readerFeatures": ["catalogManaged"]}}], []),
        (["damaged"], []),
    ],
)
def test_files_that_a_delta_log_shows_to_be_live_are_read(write, tmp_path, later, live):
    first = [{"add": {"path": f"day=1/{name}.parquet"}} for name in ("a%20b", "c")]
    for number, actions in enumerate((first, later)):
        write("\n".join(map(json.dumps, actions)), f"_delta_log/{number:020}.json")
    paths = {name: str(write("PAR1", f"day=1/{name}.parquet")) for name in ("a b", "c", "uncommitted")}
    for name, path in paths.items():
        if name in live:
            assert match([path]) == [path]
        else:
            with pytest.raises(UsageError, match="Delta"):
                match([path])
    with pytest.raises(UsageError, match="Delta"):
        ReadFiles(f"{tmp_path}/day=1/[ac]*", follow=True)
    write("{}", f"_delta_log/{3:020}.json")  # The commit before it is missing.
    with pytest.raises(UsageError, match="Delta"):
        match([paths["c"]])
