"""The formats that results can be written in. Light to import, for job validation."""

import re
from dataclasses import dataclass

from beamsketch._errors import UsageError, suggest

STANDARD_OUTPUT = "-"
REPORT = "html"
FORMATS = ("table", "jsonl", "csv", "tsv", "parquet", REPORT)
_BY_ENDING = {"txt": "table", "ndjson": "jsonl", "json": "jsonl", "pq": "parquet"} | {
    f: f for f in FORMATS[1:]
}


@dataclass(frozen=True)
class FileTarget:
    """A file to write, standard output, or a folder of Parquet files."""

    path: str
    format: str
    wide: bool = False
    """Results have one row for each window and key. A report reads them in their usual form."""

    @property
    def is_folder(self) -> bool:
        return self.path.endswith("/")


def file_target(
    path: str, format: str | None = None, content: str | None = None, *, wide: bool = False
) -> FileTarget:
    """Chooses the format. Refuses one that cannot hold the `content`, where that is known."""
    if wide and content not in (None, "results"):
        raise UsageError(f"only results can be wide, and {path} is for {content}")
    format = _format_for(path, format, content)
    return FileTarget(path, format, wide and format != REPORT)


def _format_for(path: str, format: str | None, content: str | None) -> str:
    if re.match(r"[\w+]+://[^/@]*:.*@", path):
        # Any other message would quote the password.
        raise UsageError("of databases, only sqlite://, postgresql:// and bigquery:// can be written to")
    if format is not None and format not in FORMATS:
        raise UsageError(f"there is no output format {format!r}. {suggest(format, FORMATS)}")
    if path.endswith("/"):
        if format not in (None, "parquet"):
            raise UsageError(f"the folder {path} gets Parquet files. For {format}, name a file in it")
        return "parquet"
    format = format or named_format(path)
    if content == "sketches":
        if format not in (None, "parquet") or path.endswith(".gz"):
            raise UsageError(f"sketches are saved as Parquet: end the name {path} in .parquet")
        return "parquet"
    if format == REPORT and content not in (None, "results"):
        raise UsageError(f"a report is made of results, so {path} cannot hold {content}")
    if format is None and content != "rejects" and path != STANDARD_OUTPUT:
        raise UsageError(
            f"cannot tell which format {path} should have: end its name in .jsonl, .csv, .tsv, .parquet or "
            ".html, or in / for a folder of Parquet files"
        )
    return format or ("jsonl" if content == "rejects" else "table")


def named_format(path: str) -> str | None:
    if path.endswith("/"):
        return "parquet"
    _, dot, ending = path.lower().removesuffix(".gz").rpartition(".")
    return _BY_ENDING.get(ending) if dot else None
