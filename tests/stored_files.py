"""What every store with URLs must do. A test class inherits these tests, and supplies the fixture `store`."""

import csv
import gzip
import io
import json
from collections import Counter
from dataclasses import dataclass

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.plan import match, plan
from beamsketch.connectors.files.read import read
from beamsketch.connectors.files.remote import create_file


@dataclass
class Store:
    url: str
    """Of an empty bucket or folder, with no slash at its end."""
    names: object
    """Gives the name of everything in it, hidden or not."""
    downloads: list
    """The size of each answer that the server has sent."""
    options: str = ""

    def put(self, name, content):
        with create_file(f"{self.url}/{name}") as file:
            file.write(content.encode() if isinstance(content, str) else content)

    def get(self, name):
        with FileSystems.open(f"{self.url}/{name}", compression_type=CompressionTypes.UNCOMPRESSED) as file:
            return file.read()


def parquet(**columns):
    out = io.BytesIO()
    pq.write_table(pa.table(columns), out, row_group_size=20_000, compression="none")
    return out.getvalue()


def avro(rows):
    out = io.BytesIO()
    fields = [{"name": name, "type": "string"} for name in rows[0]]
    fastavro.writer(out, {"type": "record", "name": "Row", "fields": fields}, rows)
    return out.getvalue()


def estimates(rows):
    return [float(row["estimate"]) for row in rows]


class StoreTests:
    def test_folders_and_globs_name_what_they_would_on_a_disk(self, store, tmp_path):
        names = ["top.csv", "empty.csv", "day=1/a.csv", "day=2/hour=3/b.csv", "odd[1]/c.csv", "day=2/d.tsv"]
        for name in (*names, "_SUCCESS", "_temporary/0/e.csv", ".hidden/f.csv"):
            content = "" if name in ("empty.csv", "_SUCCESS") else "id\n1\n"
            store.put(f"in/{name}", content)
            (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "in" / name).write_text(content)
        store.put("inner.csv", "id\n1\n")
        assert match([f"{store.url}/in"]) == sorted(f"{store.url}/in/{name}" for name in names)
        globs = ["in/", "in/*", "in/**", "in/**/*.csv", "in/day=*", "in/*/*.csv", "in/day=?/*/", "in/odd[1]"]
        for pattern in (*globs, "in/odd[1]/c.csv", "in/empty.csv"):
            here = [path.removeprefix(str(tmp_path)) for path in match([f"{tmp_path}/{pattern}"])]
            assert [url.removeprefix(store.url) for url in match([f"{store.url}/{pattern}"])] == here, pattern

    def test_every_format_is_read_from_nested_folders(self, store, cli):
        store.put("in/day=1/a.csv.gz", gzip.compress(b"id\na\nb\n"))
        store.put("in/day=1/b.jsonl", '{"id": "c"}\n')
        store.put("in/day=2/hour=1/c.parquet", parquet(id=["a", "d"]))
        store.put("in/day=2/hour=2/d.avro", avro([{"id": "d"}]))
        assert estimates(cli.rows(f"run {store.url}/in --distinct id --by day {store.options}")) == [3, 2]
        missing = cli(f"run {store.url}/out --distinct id {store.options}")
        assert (missing.status, "No file matches" in missing.err) == (2, True)

    @pytest.mark.parametrize("kind", ["csv", "quoted", "jsonl", "avro", "parquet"])
    def test_planning_downloads_less_than_a_tenth(self, store, kind):
        rows = [{"id": str(number), "pad": f"{number:0290}"} for number in range(100_000)]
        content = {
            "csv": lambda: "id,pad\n" + "".join("{id},{pad}\n".format_map(row) for row in rows),
            "quoted": lambda: "id,pad\n" + "".join('{id},"x\n{pad}"\n'.format_map(row) for row in rows),
            "jsonl": lambda: "".join('{{"id":"{id}","pad":"{pad}"}}\n'.format_map(row) for row in rows),
            "avro": lambda: avro(rows),
            "parquet": lambda: parquet(**{name: [row[name] for row in rows] for name in rows[0]}),
        }[kind]()
        store.put("large", content)
        store.downloads.clear()
        spec = RowSpec(("id",))
        splits = plan(FileOptions((f"{store.url}/large",)), spec, workers=64, scratch="")
        assert len(splits) > 1
        assert 0 < sum(store.downloads) < len(content) / 10
        batches = (batch for split in splits for batch in read(split, spec))
        found = Counter(cell for batch in batches for cell in pa.array(batch.columns["id"]).to_pylist())
        assert found == Counter(row["id"] for row in rows)
        assert sum(store.downloads) < 2 * len(content)

    def test_outputs_replace_earlier_ones_and_may_be_empty(self, store, cli):
        url = store.url
        line = f"run {url}/in.csv --distinct id -o {url}/a.csv -o {url}/b.jsonl.gz -o {url}/folder/"
        store.put("folder/beamsketch-00001-of-00002.parquet", parquet(id=["from an earlier run"]))
        for content, distinct, rejects in (("id,n\na,1\nb,2\nc\n", 2, 1), ("id,n\na,1\n", 1, 0)):
            store.put("in.csv", content)
            outcome = cli(f"{line} --rejects {url}/bad.jsonl {store.options}")
            assert outcome.status == 0, outcome.err
            part = "folder/beamsketch-00000-of-00001.parquet"
            assert store.names() == ["a.csv", "b.jsonl.gz", "bad.jsonl", part, "in.csv"]
            assert estimates(csv.DictReader(io.StringIO(store.get("a.csv").decode()))) == [distinct]
            assert estimates([json.loads(gzip.decompress(store.get("b.jsonl.gz")))]) == [distinct]
            assert estimates(pq.read_table(io.BytesIO(store.get(part))).to_pylist()) == [distinct]
            assert len(store.get("bad.jsonl").splitlines()) == rejects
        before = {name: store.get(name) for name in store.names() if name != "in.csv"}
        store.put("in.csv", "id,n\na,1\nb,2\nc\n")
        assert cli(f"{line} {store.options}").status == 1
        assert {name: store.get(name) for name in store.names() if name != "in.csv"} == before

    def test_sketch_files_are_rolled_up(self, store, cli):
        for day, ids, sketches in ((1, "a\nb\n", "1.parquet"), (2, "b\nc\nd\n", "2/")):
            store.put(f"{day}.csv", f"id\n{ids}")
            line = f"run {store.url}/{day}.csv --distinct id --save-sketches {store.url}/sketches/{sketches}"
            assert cli(f"{line} {store.options}").status == 0
        assert estimates(cli.rows(f"rollup {store.url}/sketches {store.options}")) == [4]

    @pytest.mark.parametrize(
        ("log", "kind"),
        [
            ("_delta_log/0.json", "Delta"),
            (".hoodie/a.commit", "Hudi"),
            ("metadata/v1.metadata.json", "Iceberg"),
        ],
    )
    def test_a_lake_table_is_refused(self, store, log, kind):
        store.put(f"lake/table/{log}", "{}")
        for name in ("table/day=1/part-0.parquet", "export/part-0.parquet"):
            store.put(f"lake/{name}", parquet(id=["a"]))
        for path in ("", "table", "table/day=1", "table/day=1/part-0.parquet", "t*/*/*.parquet", "**/part-*"):
            with pytest.raises(ValueError, match=f"lake/table is a table in the {kind} format"):
                match([f"{store.url}/lake/{path}"])
        assert match([f"{store.url}/lake/e*"]) == [f"{store.url}/lake/export/part-0.parquet"]

    def test_a_profile_reads_a_folder_and_writes_beside_it(self, store, cli):
        store.put("in/day=1/a.csv", "id\na\nb\n")
        rows = cli.rows(f"profile {store.url}/in -o - -o {store.url}/profile.csv {store.options}")
        distinct = {row["column"]: row["estimate"] for row in rows if row["metric"] == "distinct"}
        assert (distinct, "profile.csv" in store.names()) == ({"id": 2, "day": 1}, True)
        suggested = rows[-1]["item"].removeprefix("beamsketch ")
        assert estimates(cli.rows(f"{suggested} {store.options}"))[0] == 2
