"""All that beamsketch takes from Beam's file systems beyond their documented interface.

The tests of HDFS, S3 and Cloud Storage fail when a release of Beam changes any of it.
"""

import io
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from apache_beam.io.aws import s3io
from apache_beam.io.filesystem import CompressionTypes, FileMetadata
from apache_beam.io.filesystemio import Downloader, DownloaderStream
from apache_beam.io.filesystems import FileSystems
from apache_beam.utils import retry

_BINARY = "application/octet-stream"
_THREADS = 16
_S3_CLIENTS: list[tuple[Any, Any]] = []
"""The latest pipeline options, with the `S3IO` that was made from them."""
_S3_LOCK = threading.Lock()


def store_for(url: str) -> "Store":
    system = FileSystems.get_filesystem(url)
    return {"s3": _S3, "gs": _CloudStorage}.get(system.scheme(), Store)(system)


class Store:
    """The operations that are needed of one of Beam's file systems."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self.has_folders = bool(system.has_dirs())

    def check_bucket(self, url: str) -> None:
        """Raises for a fault that the other methods would pass over, or try again for too long."""

    def exists(self, url: str) -> bool:
        return bool(self._system.exists(url))

    def size(self, url: str) -> int:
        return int(self._system.metadata(url).size_in_bytes)

    def entries(self, prefix: str) -> Iterable[Any]:
        """What `match` filters. That takes `[`, `*` and `?` in a folder's name for wildcards, always."""
        yield from self._system._list(prefix)

    def open_unbuffered(self, url: str) -> Any:
        """A stream that downloads only what is read from it."""
        stream = self._system.open(url, _BINARY, CompressionTypes.UNCOMPRESSED)
        return stream.detach() if isinstance(stream, io.BufferedReader) else stream

    def create(self, url: str) -> Any:
        return self._system.create(url, _BINARY, CompressionTypes.UNCOMPRESSED)

    def allow_empty(self, upload: Any) -> None:
        """Called before closing a stream from `create` to which nothing was written."""

    def rename(self, moves: Sequence[tuple[str, str]]) -> None:
        self._system.rename([source for source, _ in moves], [destination for _, destination in moves])

    def delete(self, urls: Sequence[str]) -> None:
        self._system.delete(list(urls))


class _CloudStorage(Store):
    """Renames and deletes with a request for each object.

    Beam's file system sends batches, which emulators cannot read, and takes the names to delete for globs.
    """

    def open_unbuffered(self, url: str) -> Any:
        return self._system._gcsIO().open(url, "rb", read_buffer_size=1)

    def rename(self, moves: Sequence[tuple[str, str]]) -> None:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(lambda move: self._system._gcsIO().rename(*move), moves))

    def delete(self, urls: Sequence[str]) -> None:
        below = [entry.path for url in urls if url.endswith("/") for entry in self.entries(url)]
        objects = [*below, *(url for url in urls if not url.endswith("/"))]
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(lambda url: self._system._gcsIO().delete(url), objects))


class _S3(Store):
    """Keeps Beam's client. Its file system makes a new one for each call, which takes a tenth of a second."""

    def __init__(self, system: Any) -> None:
        super().__init__(system)
        options = system._options
        with _S3_LOCK:
            if not _S3_CLIENTS or _S3_CLIENTS[0][0] is not options:
                _S3_CLIENTS[:] = [(options, s3io.S3IO(options=options or {}))]
            self._io = _S3_CLIENTS[0][1]
        self._boto3 = self._io.client.client

    def check_bucket(self, url: str) -> None:
        """Beam takes a missing bucket for an empty one, and waits hours for credentials or a server."""
        bucket = url.split("/")[2]
        try:
            self._boto3.head_bucket(Bucket=bucket)
        except self._boto3.exceptions.ClientError as error:
            # Any other answer may only mean that this role is confined to a part of the bucket.
            if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
                raise OSError(f"there is no bucket {bucket}") from error

    def exists(self, url: str) -> bool:
        return bool(self._io.exists(url))

    def size(self, url: str) -> int:
        return int(self._io.size(url))

    def entries(self, prefix: str) -> Iterator[Any]:
        return (FileMetadata(url, size) for url, size in self._io.list_files(prefix))

    def open_unbuffered(self, url: str) -> Any:
        return DownloaderStream(_S3Ranges(self._boto3, url))

    def create(self, url: str) -> Any:
        return self._io.open(url, "wb")

    def allow_empty(self, upload: Any) -> None:
        """S3 refuses an upload of no parts, which is what Beam would send. One empty part passes."""
        upload.raw._uploader._write_to_s3(b"")

    def rename(self, moves: Sequence[tuple[str, str]]) -> None:
        _raise_first(error for *_, error in self._io.rename_files(list(moves)))

    def delete(self, urls: Sequence[str]) -> None:
        _raise_first(self._io.delete_paths(list(urls)).values())


def _raise_first(errors: Iterable[Exception | None]) -> None:
    for error in filter(None, errors):
        raise error


class _S3Ranges(Downloader):
    """Beam's downloader asks for all the rest of the object at every read that follows a jump."""

    def __init__(self, boto3: Any, url: str) -> None:
        bucket, key = s3io.parse_s3_path(url)
        head = boto3.head_object(Bucket=bucket, Key=key)
        self._boto3, self._size = boto3, int(head["ContentLength"])
        # An object that is replaced while it is read must not give a mixture of both versions.
        self._object = {"Bucket": bucket, "Key": key, "IfMatch": head["ETag"]}

    @property
    def size(self) -> int:
        return self._size

    def get_range(self, start: int, end: int) -> Any:
        def download() -> Any:
            return self._boto3.get_object(**self._object, Range=f"bytes={start}-{end - 1}")["Body"].read()

        # boto3 repeats a request, but not a body that breaks off.
        return retry.with_exponential_backoff(num_retries=3, initial_delay_secs=1)(download)()
