"""Beam's own file systems for s3:// and gs://, against servers on loopback."""

import http.client
import secrets
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from beamsketch.connectors import ReadFiles, WriteResults
from beamsketch.transforms import Summarize
from scripts.services import S3, CloudStorage
from tests.stored_files import Store, StoreTests


@pytest.fixture(scope="module", params=["s3", "gs"])
def server(request, tmp_path_factory):
    kind = {"s3": S3, "gs": CloudStorage}[request.param]
    with kind(tmp_path_factory.mktemp(request.param)) as server, pytest.MonkeyPatch.context() as patch:
        for name, value in server.client_env().items():
            patch.setenv(name, value)
        yield request.param, server


@pytest.fixture
def store(server, monkeypatch):
    scheme, bucket = server[0], f"test-{secrets.token_hex(4)}"
    server[1].make_bucket(bucket)
    FileSystems.set_options(PipelineOptions([]))
    url, downloads, begin = f"{scheme}://{bucket}", [], http.client.HTTPResponse.begin

    def counted(response):
        """Takes the length that the server announces, whether or not the client reads it all."""
        begin(response)
        is_range = response.status == 206
        first, _, last = response.getheader("Content-Range", "").removeprefix("bytes ").partition("-")
        downloads.append(int(last.split("/")[0]) - int(first) + 1 if is_range else response.length or 0)

    def names():
        listed = FileSystems.match([f"{url}/**"])[0].metadata_list
        return sorted(each.path.removeprefix(f"{url}/") for each in listed)

    monkeypatch.setattr(http.client.HTTPResponse, "begin", counted)
    return Store(url, names, downloads)


class TestObjectStore(StoreTests):
    def test_a_whole_bucket_is_read(self, store, cli):
        store.put("day=1/a.csv", "id\na\nb\n")
        assert [row["estimate"] for row in cli.rows(f"run {store.url} --distinct id")] == [2]

    @pytest.mark.parametrize("output", ["-o {}/a.csv", "-o {}/folder/", "--rejects {}/bad.jsonl"])
    def test_a_missing_bucket_is_found_before_the_work(self, store, cli, output):
        # The work would fail too, but with the status 1.
        Path("in.csv").write_text("id,n\n1,2\n3,4\n5\n")
        outcome = cli(f"run in.csv --distinct id {output.format(f'{store.url}-missing')}")
        assert (outcome.status, f"cannot write {store.url}-missing/" in outcome.err) == (2, True), outcome.err

    def test_write_results_checks_its_bucket_when_the_pipeline_is_built(self, store):
        store.put("in.csv", "id\na\nb\n")
        with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
            metrics = [{"kind": "distinct", "column": "id"}]
            results = pipeline | ReadFiles(f"{store.url}/in.csv") | Summarize(metrics, output="arrow")
            with pytest.raises(ValueError, match="cannot write"):
                results | "Missing" >> WriteResults(f"{store.url}-missing/a.csv")
            results | "File" >> WriteResults(f"{store.url}/a.csv")
            results | "Folder" >> WriteResults(f"{store.url}/b/")
        assert store.names() == ["a.csv", "b/beamsketch-00000-of-00001.parquet", "in.csv"]
