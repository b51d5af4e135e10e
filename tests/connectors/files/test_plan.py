import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files import lines
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.plan import match, plan
from beamsketch.connectors.files.read import read

COMPRESSORS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
}


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_compressed_files_are_read_to_their_last_member(load, write, compress):
    members = compress(b"a,b\n1,2\n") + compress(b"3,4\n")
    assert load(write(members), "a").rows == [("1",), ("3",)]
    assert load(write(compress(b"")), "a").rows == []
    with pytest.raises(DataError, match="cut off"):
        load(write(members[:-3]), "a")


def test_a_folder_of_mixed_files(load, write, tmp_path):
    write("a,b\n1,2\n", "in/1.csv")
    write("B;A\n4;3\n", "in/day=x/2.csv")
    write('{"a":"5","b":"6"}', "in/_3.jsonl")
    for ignored in ("in/.1.csv.crc", "in/_SUCCESS", "in/_temporary/9.csv"):
        write("junk", ignored)
    expected = [("1", "2"), ("5", "6"), ("3", "4")]
    for paths in (["in"], ["in/*"], ["in/**"], ["in", "in/../in/1.csv"]):
        assert load([tmp_path / path for path in paths], "a", "b").rows == expected


def test_partition_folders_serve_text_too(load, write):
    paths = [
        write("a\n1\n", "day=x/1.csv"),
        write('{"a":"2"}', "day=y/1"),
        write("a,day\n3,own\n", "day=z/1"),
    ]
    assert load(paths, "a", "day").rows == [("1", "x"), ("2", "y"), ("3", "own")]
    assert load(paths, "day").rows == [("x",), ("y",), ("own",)]


def test_paths_that_name_nothing(write, tmp_path):
    write("a\n", "visits[1].csv")
    (tmp_path / "empty").mkdir()
    write("{}", "delta/_delta_log/0.json")
    assert match([f"{tmp_path}/visits[1].csv"]) == [f"{tmp_path}/visits[1].csv"]
    messages = {
        "*.tsv": "No file matches",
        "visits1.csv": "Did you mean",
        "empty": "no files",
        "delta": "Delta",
    }
    for path, message in messages.items():
        with pytest.raises(UsageError, match=message):
            match([f"{tmp_path}/{path}"])


def test_standard_input(load, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"a,b\n1,2\n3\n"))))
    loaded = load("-", "a")
    assert loaded.rows == [("1",)]
    assert str(loaded.rejects[0]).startswith("standard input, line 3: ")


def test_a_beam_file_system(load, write, tmp_path):
    from apache_beam.io.filesystem import FileMetadata
    from apache_beam.io.localfilesystem import LocalFileSystem

    class Bucket(LocalFileSystem):
        """Like an object store, it has keys and no folders. Beam finds it by its scheme."""

        @classmethod
        def scheme(cls):
            return "plantest"

        def has_dirs(self):
            return False

        def _local(self, url):
            return tmp_path / url.removeprefix("plantest://")

        def _list(self, prefix):
            urls = (f"plantest://{path.relative_to(tmp_path)}" for path in tmp_path.rglob("*"))
            return [self.metadata(url) for url in urls if url.startswith(prefix) and self.exists(url)]

        def exists(self, url):
            return self._local(url).is_file()

        def metadata(self, url):
            return FileMetadata(url, self._local(url).stat().st_size)

        def open(self, url, mime_type, compression_type):
            return super().open(str(self._local(url)), mime_type, compression_type)

    write(gzip.compress(b"a\n1\n"), "b/k=x/1.csv.gz")
    write("a\n2\n3\n", "b/k=y/2.csv")
    write("junk", "b/_SUCCESS")
    pq.write_table(pa.table({"a": ["4"]}), tmp_path / "b/k=y/3.parquet")
    for path in ("plantest://b", "plantest://b/", "plantest://b/*/*"):
        assert load(path, "a", "k", split_bytes=2).rows == [("1", "x"), ("2", "y"), ("3", "y"), ("4", "y")]
    with pytest.raises(UsageError, match="No file matches"):
        match(["plantest://c"])


@pytest.mark.parametrize("workers", [2, 3])
def test_workers_get_even_shares(write, tmp_path, workers):
    write("a,b\n" + "1234567,1234567\n" * 300_000, "in/2.csv")
    for name in "134":
        write("a,b\n1,2\n", f"in/{name}.csv")
    splits = plan(FileOptions((f"{tmp_path}/in",)), RowSpec(("a",)), workers=workers, scratch=str(tmp_path))
    shares = [sum(split.size for split in splits[worker::workers]) for worker in range(workers)]
    assert sum(shares) == 4 + 16 * 300_000 + 3 * 8
    assert max(shares) < 1.01 * min(shares)


def test_ten_times_the_rows_take_no_more_memory(write, tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1 << 20)
    spec, peaks = RowSpec(("a",)), []
    for rows in (10, 40_000, 400_000):
        path = write(gzip.compress(b"a,b\n" + (b"1," + b"x" * 100 + b"\n") * rows, 1))
        (split,) = plan(FileOptions((str(path),)), spec, workers=1, scratch=str(tmp_path))
        tracemalloc.start()
        assert sum(batch.size for batch in read(split, spec)) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04....", "save the sheet as CSV"),
        (b"\x89PNG\0\0\0\x01", "is not text"),
        (b"PAR1\x15", "Parquet"),
    ],
)
def test_files_of_other_kinds(load, write, content, message):
    with pytest.raises(DataError, match=message):
        load(write(content), "a")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"paths": ()}, "no input"),
        ({"format": "parqet"}, "Did you mean 'parquet'"),
        ({"encoding": "base64"}, "--encoding"),
        ({"delimiter": "::"}, "--delimiter"),
        ({"columns": ("a", "a")}, "twice"),
        ({"columns": ("a",), "format": "avro"}, "--columns is for CSV"),
    ],
)
def test_wrong_options(settings, message):
    with pytest.raises(UsageError, match=message):
        FileOptions(**{"paths": ("a",), **settings})


def test_options_import_nothing_heavy():
    code = "import sys, beamsketch.connectors.files.options; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "pyarrow", "apache_beam"} & set(modules.split())
