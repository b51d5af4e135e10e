"""Beam's own HadoopFileSystem, over a stand-in for the WebHDFS client that keeps its files in a folder."""

import io
import shutil
from types import SimpleNamespace

import pytest
from apache_beam.io import hadoopfilesystem
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from tests.stored_files import Store, StoreTests

OPTIONS = "--hdfs_host=127.0.0.1 --hdfs_port=1 --hdfs_user=ann"


class HdfsError(Exception):
    pass


class Client:
    """Refuses what `hdfs.InsecureClient` refuses."""

    def __init__(self, root):
        self.root, self.downloads, self.closed_to_us = root, [], set()

    def _local(self, path):
        if path.rstrip("/") in self.closed_to_us:
            raise HdfsError(f"Permission denied: user=ann, inode={path}")
        return self.root / path.strip("/")

    def status(self, path, strict=True):
        local = self.root / path.strip("/")
        if not local.exists():
            if strict:
                raise HdfsError(f"File does not exist: {path}")
            return None
        kind, length = ("FILE", local.stat().st_size) if local.is_file() else ("DIRECTORY", 0)
        return {"type": kind, "length": length, "modificationTime": 0}

    def list(self, path, status):
        if self.status(path)["type"] == "FILE":
            raise HdfsError(f"{path!r} is not a directory.")
        return [(each.name, self.status(f"{path}/{each.name}")) for each in self._local(path).iterdir()]

    def read(self, path, offset, length):
        with self._local(path).open("rb") as file:
            file.seek(offset)
            self.downloads.append(len(data := file.read(length)))
        return io.BytesIO(data)

    def write(self, path):
        self._local(path).parent.mkdir(parents=True, exist_ok=True)
        return self._local(path).open("xb")

    def rename(self, source, destination):
        target = self._local(destination)
        target = target / self._local(source).name if target.is_dir() else target
        if target.exists() or not target.parent.is_dir():
            raise HdfsError(f"Unable to rename {source!r} to {destination!r}.")
        self._local(source).rename(target)

    def delete(self, path, recursive):
        local = self._local(path)
        shutil.rmtree(local) if local.is_dir() else local.unlink(missing_ok=True)


@pytest.fixture
def client(tmp_path_factory, monkeypatch):
    client = Client(tmp_path_factory.mktemp("hdfs"))
    library = SimpleNamespace(InsecureClient=lambda url, user: client, HdfsError=HdfsError)
    monkeypatch.setattr(hadoopfilesystem, "hdfs", library)
    FileSystems.set_options(PipelineOptions(OPTIONS.split()))
    yield client
    FileSystems.set_options(None)


@pytest.fixture
def store(client):
    def names():
        """Hidden folders too, since none may be left behind."""
        found = (path for path in client.root.rglob("*") if path.is_file() or path.name.startswith("."))
        return sorted(str(path.relative_to(client.root / "data")) for path in found)

    return Store("hdfs://data", names, client.downloads, f"-- {OPTIONS}")


class TestHdfs(StoreTests):
    def test_a_folder_that_cannot_be_listed_is_not_taken_for_an_empty_file(self, store, client, cli):
        for day in "12":
            store.put(f"in/day={day}/a.csv", "id\n1\n")
        client.closed_to_us.add("/data/in/day=2")
        outcome = cli(f"run hdfs://data/in --distinct id {store.options}")
        assert (outcome.status, "Permission denied" in outcome.err) == (2, True)
        assert cli(f"run hdfs://data/in/*=1/*.csv --distinct id {store.options}").status == 0

    def test_a_folder_is_never_replaced_by_a_file(self, store, cli):
        store.put("in.csv", "id\n1\n")
        store.put("out.csv/part-0", "kept")
        outcome = cli(f"run hdfs://data/in.csv --distinct id -o hdfs://data/out.csv {store.options}")
        assert (outcome.status, "it is a folder" in outcome.err) == (2, True)
        assert store.names() == ["in.csv", "out.csv/part-0"]
        for advised in ("out.csv/", "out.csv/a.csv"):
            outcome = cli(f"run hdfs://data/in.csv --distinct id -o hdfs://data/{advised} {store.options}")
            assert outcome.status == 0, outcome.err

    def test_a_rename_that_fails_leaves_the_earlier_output(self, store, client, cli, monkeypatch):
        store.put("in.csv", "id\n1\n")
        store.put("out.csv", "earlier")
        renames, rename = [], client.rename

        def failing_the_second_time(*paths):
            renames.append(paths)
            if len(renames) == 2:
                raise HdfsError("the name node is in safe mode")
            rename(*paths)

        monkeypatch.setattr(client, "rename", failing_the_second_time)
        outcome = cli(f"run hdfs://data/in.csv --distinct id -o hdfs://data/out.csv {store.options}")
        assert (outcome.status, "safe mode" in outcome.err) == (1, True)
        assert (store.names(), store.get("out.csv")) == (["in.csv", "out.csv"], b"earlier")

    def test_a_report_replaces_its_own_draft(self, store, cli):
        store.put("in.csv", "id\n1\n")
        assert cli(f"run hdfs://data/in.csv --distinct id -o hdfs://data/a.html {store.options}").status == 0
        assert store.get("a.html").lower().startswith(b"<!doctype html")
