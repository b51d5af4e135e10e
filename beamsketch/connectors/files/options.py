"""Which files a job reads, and what overrides detection. Light to import, for job validation."""

import codecs
from dataclasses import dataclass

from beamsketch._errors import UsageError, suggest

FORMATS = ("csv", "tsv", "jsonl", "parquet", "avro", "log")
STANDARD_INPUT = "-"

WHITESPACE = " "
"""As a delimiter: any run of spaces and tabs."""

_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "bar": "|", "pipe": "|"}
_DELIMITER_NAMES |= {"space": WHITESPACE, "whitespace": WHITESPACE}
_FORMAT_NAMES = {"json": "jsonl", "ndjson": "jsonl"}


@dataclass(frozen=True)
class FileOptions:
    paths: tuple[str, ...]
    """Files, folders and globs, or `-` for standard input."""
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    """One ASCII character, or a name such as `tab` or `whitespace`."""
    columns: tuple[str, ...] | None = None
    """The names of the columns of a file that has no header."""
    table_version: int | None = None
    """A Delta table's version or an Iceberg table's snapshot. By default, the current one."""

    def __post_init__(self) -> None:
        if not self.paths or not all(self.paths):
            raise UsageError("There is no input. Name a file, a folder or a glob, or - for standard input.")
        if self.format is not None:
            object.__setattr__(self, "format", _checked_format(self.format))
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _checked_encoding(self.encoding))
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", checked_delimiter(self.delimiter))
        if self.columns is not None:
            object.__setattr__(self, "columns", _checked_columns(self.columns))
        if self.table_version is not None and (type(self.table_version) is not int or self.table_version < 0):
            raise UsageError(f"a table's version is a whole number from 0, not {self.table_version!r}")
        for flag, value in (("--delimiter", self.delimiter), ("--columns", self.columns)):
            if value is not None and self.format not in (None, "csv", "tsv"):
                raise UsageError(f"{flag} is for CSV and TSV, not for --format {self.format}.")


def checked_delimiter(delimiter: str) -> str:
    """The character that `delimiter` is or names."""
    character = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise UsageError(
            f"--delimiter {delimiter!r} must be one ASCII character other than a quote or a line end, "
            "or one of comma, semicolon, tab, bar and whitespace."
        )
    return character


def _checked_format(name: str) -> str:
    known = _FORMAT_NAMES.get(name.lower(), name.lower())
    if known not in FORMATS:
        raise UsageError(f"--format: there is no format {name!r}. {suggest(name, FORMATS)}")
    return known


def _checked_encoding(name: str) -> str:
    try:
        # Unlike a look-up, this refuses codecs that are not for text, such as base64.
        b"a".decode(name, "replace")
    except (LookupError, ValueError):
        usual = ("utf-8", "utf-16", "cp1252", "cp1250", "cp1251", "latin-1", "shift_jis", "gb18030")
        raise UsageError(f"--encoding: there is no encoding {name!r}. {suggest(name, usual)}") from None
    return codecs.lookup(name).name.removesuffix("-sig")


def _checked_columns(columns: tuple[str, ...]) -> tuple[str, ...]:
    names = tuple(name.strip() for name in columns)
    if not names or not all(names):
        raise UsageError("--columns needs a name for every column, such as --columns source,target.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise UsageError(f"--columns names {twice[0]!r} twice.")
    return names
