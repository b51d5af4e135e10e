"""Object stores and HDFS through Beam's file systems, with their differences from a disk made up for.

Whatever goes wrong here is raised as an OSError with a message of one line.
"""

import contextlib
import io
import re
import secrets
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, cast

from beamsketch.connectors.files.beam_file_systems import store_for

_LEAST_REQUEST_BYTES = 1 << 12
_MOST_READ_AHEAD_BYTES = 16 << 20
_EXTRA_BY_SCHEME = {"s3": "aws", "gs": "gcp"}
_NOT_INSTALLED = re.compile(r"dependencies are not installed|Failed to import|Unable to get filesystem from")
_DENIED = re.compile(r"\b403\b|AccessDenied|Permission denied")


def has_folders(url: str) -> bool:
    """True for HDFS. An object store has only keys, which may hold slashes."""
    with _as_os_errors(url):
        return store_for(url).has_folders


def size_of(url: str) -> int | None:
    """None if there is no such file. A folder has the size 0, where there are folders."""
    with _as_os_errors(url):
        store = store_for(url)
        return store.size(url) if store.exists(url) else None


def entries(prefix: str) -> Iterator[tuple[str, int]]:
    """The URL and size of each key that starts with `prefix`.

    Where there are folders, `prefix` must be one, and only what is directly in it is listed.
    """
    with _as_os_errors(prefix):
        store = store_for(prefix)
        if not store.has_folders or store.exists(prefix):
            for entry in store.entries(prefix):
                yield entry.path, entry.size_in_bytes


def folder_entries(url: str) -> list[tuple[str, int]] | None:
    """None if `url` is a file. Beam shows a folder as an empty file, so only listing it tells which it is."""
    try:
        return list(entries(url))
    except OSError as error:
        if "not a directory" in str(error).lower():
            return None
        raise


def require_service(url: str) -> None:
    """Raises at once where Beam would try again for hours: if S3 does not answer, or has no credentials."""
    with _as_os_errors(url):
        store_for(url).check_bucket(url)


def open_file(url: str) -> BinaryIO:
    with _as_os_errors(url):
        stream = store_for(url).open_unbuffered(url)
        return cast(BinaryIO, _Download(url, stream))


def create_file(url: str) -> BinaryIO:
    """Replaces a file of that name, such as one that an earlier attempt of a worker has left."""
    with _as_os_errors(url):
        store = store_for(url)
        if store.has_folders and _require_no_folder(url):
            store.delete([url])
        return cast(BinaryIO, _Upload(url, store.create(url)))


def require_writable(target: str) -> None:
    """Writes and removes a hidden file beside `target`, or in it if it ends in a slash."""
    require_service(target)
    if not target.endswith("/") and has_folders(target):
        _require_no_folder(target)
    trial = hidden_beside(target)
    with create_file(trial) as file:
        file.write(b"\n")
    delete([trial])


def hidden_beside(url: str) -> str:
    return url[: url.rfind("/") + 1] + hidden_name()


def hidden_name() -> str:
    return f".{secrets.token_hex(6)}.tmp"


def move(moves: Sequence[tuple[str, str]]) -> None:
    """Renames each source to its destination, and replaces any file that is there."""
    if not moves:
        return
    with _as_os_errors(moves[0][1]):
        store = store_for(moves[0][1])
        if not store.has_folders:
            store.rename(moves)
            return
        # HDFS will not rename over a file. So the old one is set aside, and put back after an error.
        aside = [(old, hidden_beside(old)) for _, old in moves if _require_no_folder(old)]
        with contextlib.ExitStack() as undo:
            for source, destination in (*aside, *moves):
                store.rename([(source, destination)])
                undo.callback(store.rename, [(destination, source)])
            undo.pop_all()
        delete([hidden for _, hidden in aside])


def delete(urls: Sequence[str]) -> None:
    """A URL that ends in a slash stands for all that is below it."""
    if urls:
        with _as_os_errors(urls[0]):
            store_for(urls[0]).delete(urls)


def _require_no_folder(url: str) -> bool:
    """Whether a file is there."""
    size = size_of(url)
    if size == 0 and folder_entries(url) is not None:
        raise OSError("it is a folder. Name a file in it, or end the name in /")
    return size is not None


class _Download(io.RawIOBase):
    """Reads ahead by as much as it has read since the last jump.

    Beam's own streams fetch 16 MB or more for any read, however small. Here a look at a header costs only
    the header, and a long read soon gets to large requests.
    """

    def __init__(self, url: str, stream: Any) -> None:
        self._url, self._stream = url, stream
        self._size = stream.seek(0, io.SEEK_END)
        self._position = 0
        self._held, self._held_from = b"", 0
        self._run_from = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def read(self, size: int | None = -1, /) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._position + size, self._size)
        parts = []
        while self._position < stop:
            if not 0 <= self._position - self._held_from < len(self._held) and not self._fetch(stop):
                break
            parts.append(self._held[self._position - self._held_from : stop - self._held_from])
            self._position += len(parts[-1])
        return b"".join(parts)

    def readinto(self, buffer: Any, /) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._stream.close()
        super().close()

    def _fetch(self, stop: int) -> bool:
        if self._position != self._held_from + len(self._held):
            self._run_from = self._position
        ahead = min(self._position - self._run_from, _MOST_READ_AHEAD_BYTES)
        size = min(max(stop - self._position, ahead, _LEAST_REQUEST_BYTES), self._size - self._position)
        with _as_os_errors(self._url):
            self._stream.seek(self._position)
            self._held, self._held_from = self._stream.read(size), self._position
        return bool(self._held)


class _Upload(io.RawIOBase):
    def __init__(self, url: str, stream: Any) -> None:
        self._url, self._stream = url, stream
        self._size = 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def write(self, data: Any, /) -> int:
        view = memoryview(data)
        if view.nbytes:
            with _as_os_errors(self._url):
                self._stream.write(view.cast("B"))
        self._size += view.nbytes
        return view.nbytes

    def close(self) -> None:
        if not self.closed:
            super().close()
            with _as_os_errors(self._url):
                if not self._size:
                    store_for(self._url).allow_empty(self._stream)
                self._stream.close()


@contextlib.contextmanager
def _as_os_errors(url: str) -> Iterator[None]:
    """Each store's client raises errors of its own, and Beam wraps some of them."""
    try:
        yield
    except Exception as error:
        reason = _reason(error)
        if _NOT_INSTALLED.search(reason):
            reason = _missing_client(url.partition("://")[0])
        raise (PermissionError if _DENIED.search(reason) else OSError)(reason) from error


def _reason(error: object) -> str:
    while inner := getattr(error, "exception_details", None):
        error = next(iter(inner.values())) if isinstance(inner, dict) else inner
    # Beam's S3ClientError keeps its text in `message`.
    text = getattr(error, "message", None) or getattr(error, "strerror", None) or error
    return " ".join(str(text).split()).rstrip(".") or type(error).__name__


def _missing_client(scheme: str) -> str:
    if extra := _EXTRA_BY_SCHEME.get(scheme):
        return f"{scheme}:// needs the extra {extra!r}. In a clone of beamsketch: pip install '.[{extra}]'"
    if extra := {"hdfs": "hadoop", "azfs": "azure"}.get(scheme):
        return f"{scheme}:// needs Beam's client for it: pip install 'apache-beam[{extra}]'"
    return f"Beam has no file system for {scheme}://"
