"""Recognises the files of Delta, Hudi and Iceberg tables.

Such a table keeps the files of its earlier versions beside the current ones, and may mark rows as deleted
elsewhere. Only its log tells which rows are live, so reading the files would count too many.
"""

import itertools
import re
from collections.abc import Callable, Iterable

from beamsketch._errors import UsageError

LOG_FOLDERS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata": "Iceberg"}

_ICEBERG_VERSION = re.compile(r"(v\d+|\d+(-.*)?)(\.gz)?\.metadata\.json(\.gz)?|version-hint\.text")
_MOST_NAMES_SEARCHED = 100_000
_TEXT_FILE = re.compile(r"\.(csv|tsv|txt|jsonl?|ndjson|log)(\.(gz|bz2|zstd?|xz|lz4))?$", re.IGNORECASE)


class LakeTableError(UsageError):
    """The input is, or is a part of, a table whose files are not its rows."""


class LakeTables:
    """Looks at each folder only once.

    `names_in` gives the names in a folder, and none if it is missing or may not be listed.
    """

    def __init__(self, names_in: Callable[[str], Iterable[str]]) -> None:
        self._names_in = names_in
        self._checked: set[str] = set()

    def refuse_file(self, path: str, may_exist: Callable[[str], bool] = lambda _: True) -> None:
        """Raises if a folder above this absolute path or URL is a table.

        No table keeps its rows as text, so a text file there is someone's own, or a part of the log.
        """
        if _TEXT_FILE.search(path):
            return
        folder, _, child = path.rpartition("/")
        while folder not in self._checked and not folder.endswith(":/"):
            if child in LOG_FOLDERS:
                return
            self.refuse_folder(folder, may_exist)
            if not folder:
                return
            self._checked.add(folder)
            folder, _, child = folder.rpartition("/")

    def refuse_folder(self, folder: str, may_exist: Callable[[str], bool] = lambda _: True) -> None:
        """Raises if this very folder is a table. `may_exist` saves looking for a log that cannot be there."""
        for name, kind in LOG_FOLDERS.items():
            if may_exist(log := f"{folder.rstrip('/')}/{name}") and self._is_log(log, kind):
                raise LakeTableError(
                    f"{folder} is a table in the {kind} format, whose files include replaced and deleted "
                    "rows. Export its current rows to a folder outside it, and name that folder. In Spark: "
                    f'spark.read.format("{kind.lower()}").load(TABLE).write.parquet(FOLDER)'
                )

    def _is_log(self, folder: str, kind: str) -> bool:
        names = itertools.islice(self._names_in(folder), _MOST_NAMES_SEARCHED)
        return any(kind != "Iceberg" or _ICEBERG_VERSION.fullmatch(name) for name in names)
