"""Recognises the files of Delta, Hudi and Iceberg tables.

Such a table keeps the files of its earlier versions beside the current ones, and may mark rows as deleted
elsewhere. Only its log tells which rows are live, so reading the files would count too many.
"""

import itertools
import re
from collections.abc import Callable, Iterable

from beamsketch._errors import UsageError
from beamsketch.connectors.files.lake.delta_log import wholly_live_files

LOG_FOLDERS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata": "Iceberg"}

ICEBERG_METADATA = (".metadata.json", ".metadata.json.gz")
"""How the name of an Iceberg table's metadata file ends."""
_ICEBERG_VERSION = re.compile(r"(v\d+|\d+(-.*)?)(\.gz)?\.metadata\.json(\.gz)?|version-hint\.text")
_MOST_NAMES_SEARCHED = 100_000
_TEXT_FILE = re.compile(r"\.(csv|tsv|txt|jsonl?|ndjson|log)(\.(gz|bz2|zstd?|xz|lz4))?$", re.IGNORECASE)


class LakeTableError(UsageError):
    """The input is, or is a part of, a table whose files are not its rows."""


class LakeRecognizer:
    """Tells which folders are lake tables, and refuses their files. It looks at each folder only once.

    `names_in` gives the names in a folder, and none if it is missing or may not be listed. With `read`, which
    gives a file's content, those files of a Delta table are allowed that its log shows to be wholly live.
    """

    def __init__(self, names_in: Callable[[str], Iterable[str]], read: Callable[[str], bytes] | None) -> None:
        self._names_in = names_in
        self._read = read
        self._kinds: dict[str, list[str]] = {}
        self._live: dict[str, set[str]] = {}

    def refuse_file(self, path: str, may_exist: Callable[[str], bool] = lambda _: True) -> None:
        """Raises if a folder above this absolute path or URL is a table.

        No table keeps its rows as text, so a text file there is someone's own, or a part of the log.
        """
        if _TEXT_FILE.search(path):
            return
        folder = path
        while folder:
            folder, _, child = folder.rpartition("/")
            if child in LOG_FOLDERS or folder.endswith(":/"):
                return
            kinds = self.kinds_of(folder, may_exist)
            if kinds and (kinds != ["Delta"] or path[len(folder) + 1 :] not in self._live_files(folder)):
                raise _refusal(folder, kinds[0])

    def refuse_folder(self, folder: str, may_exist: Callable[[str], bool] = lambda _: True) -> None:
        """Raises if this very folder is a table. `may_exist` saves looking for a log that cannot be there."""
        if kinds := self.kinds_of(folder, may_exist):
            raise _refusal(folder, kinds[0])

    def kinds_of(self, folder: str, may_exist: Callable[[str], bool] = lambda _: True) -> list[str]:
        """A table may keep logs in several formats."""
        if folder not in self._kinds:
            logs = ((f"{folder.rstrip('/')}/{name}", kind) for name, kind in LOG_FOLDERS.items())
            self._kinds[folder] = [kind for log, kind in logs if may_exist(log) and self._is_log(log, kind)]
        return self._kinds[folder]

    def _live_files(self, table: str) -> set[str]:
        if (read := self._read) is not None and table not in self._live:
            log = f"{table}/_delta_log"
            self._live[table] = wholly_live_files(self._names_in(log), lambda name: read(f"{log}/{name}"))
        return self._live.get(table, set())

    def _is_log(self, folder: str, kind: str) -> bool:
        names = itertools.islice(self._names_in(folder), _MOST_NAMES_SEARCHED)
        return any(kind != "Iceberg" or _ICEBERG_VERSION.fullmatch(name) for name in names)


def _refusal(folder: str, kind: str) -> LakeTableError:
    problem = f"{folder} is a table in the {kind} format, whose files include replaced and deleted rows"
    if kind != "Hudi":
        return LakeTableError(f"{problem}. Name that folder itself as an input of `run`, without --follow")
    return LakeTableError(
        f"{problem}. Export its current rows to a folder outside it, and name that folder. In Spark: "
        'spark.read.format("hudi").load(TABLE).write.parquet(FOLDER)'
    )
