"""Logs in the W3C extended format, as IIS and CloudFront write them. Zeek's logs are alike.

A line such as `#Fields: date time c-ip` names the columns of the lines below it, until the next such line.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from beamsketch._errors import DataError
from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.lines import Block, Scanned, line_starts, text_batches
from beamsketch.connectors.files.logs.fields import WHOLE, FieldScanner
from beamsketch.connectors.files.names import folded, position, positions, with_all
from beamsketch.connectors.files.split import InputFile, Progress, Split
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.files.streams import stored_range, text_chunks

_DIRECTIVE = re.compile(rb"#[ \t]*(?i:fields)(?::|\t)([^\r\n]*)")
_BEFORE_DIRECTIVE = b" \t\xef\xbb\xbf"
_LONGEST_DIRECTIVE = 1 << 16
_SEARCH_BYTES = 4 << 20
_MOST_SPLITS = 8
"""Each split searches the text before it for its `#Fields` line, which is often the file's first."""


def is_w3c_log(head: list[bytes]) -> bool:
    """Whether a `#Fields` line stands above the first rows and fits them. With commas, the file is CSV."""
    texts = [text for line in head if (text := line.strip(_BEFORE_DIRECTIVE + b"\r\n"))]
    first = next((at for at, text in enumerate(texts) if not text.startswith(b"#")), len(texts))
    directives = [text for text in texts[:first] if _DIRECTIVE.match(text)]
    if not directives or re.search(b"[,;|]", directives[-1]):
        return False
    names = _names(directives[-1])
    rows = [text for text in texts[first:][:20] if not text.startswith(b"#")]
    if rows and folded(rows[0].decode(errors="replace")) == folded(" ".join(names)):
        return False  # The comment only describes a table that has a header of its own.
    widths = {len(row.split(b"\t") if b"\t" in row else re.findall(rb'"[^"]*"\S*|\S+', row)) for row in rows}
    return (
        not rows
        or (len(names) > 1 and len(names) in widths)
        or texts[0].startswith((b"#Software:", b"#Version:"))
    )


@dataclass(frozen=True)
class W3cLog:
    names: tuple[str, ...]
    has_tabs: bool
    reads_all: bool = False

    @classmethod
    def inspect(
        cls, file: InputFile, head: list[bytes], needed: Sequence[str], reads_all: bool = False
    ) -> "W3cLog":
        offered = _all_names(_directives(b"".join(head)))
        known = [*offered, *file.partitions]
        if any(position(name, known, file.name) is None for name in needed):
            offered = _all_names(_directives_in(file))
        names = positions(with_all(needed, offered) if reads_all else needed, offered, file)
        texts = (line.strip(_BEFORE_DIRECTIVE + b"\r\n") for line in head)
        rows = [text for text in texts if text and not text.startswith(b"#")]
        return cls(tuple(names), 2 * sum(b"\t" in row for row in rows) > len(rows), reads_all)

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        if is_remote(file.path) or not wanted:
            return []
        step = math.ceil((len(wanted) + 1) / _MOST_SPLITS)
        return line_starts(file, wanted[step - 1 :: step])

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        scanner = self._scanner(split.file, _directive_before(split.file, split.start))

        def scan(block: Block, at: int) -> Scanned:
            nonlocal scanner
            found = scanner.scan(block, at)
            last = block.data[found.starts[-2] : found.starts[-1]]
            for directive in _directives(last):
                scanner = self._scanner(split.file, directive)
            return found

        return text_batches(split, progress, scan)

    def _scanner(self, file: InputFile, directive: bytes) -> FieldScanner:
        if len(directive) > _LONGEST_DIRECTIVE:
            raise DataError(f"{file.name} has a #Fields line of more than {_LONGEST_DIRECTIVE >> 10} KiB.")
        offered = _names(directive)
        names = with_all(offered, self.names) if self.reads_all else self.names
        found = {name: position(name, offered, file.name) for name in names}
        columns = {name: (-1 if index is None else index, WHOLE) for name, index in found.items()}
        return FieldScanner(columns, len(offered), directive, self.has_tabs)


def _names(directive: bytes) -> list[str]:
    found = _DIRECTIVE.match(directive)
    return found[1].decode(errors="replace").split() if found else []


def _all_names(directives: list[bytes]) -> list[str]:
    return list(dict.fromkeys(name for directive in dict.fromkeys(directives) for name in _names(directive)))


def _directives(text: bytes) -> list[bytes]:
    """The `#Fields` lines in text that starts at the start of a line."""
    if b"#" not in text:  # This is many times faster than the search below.
        return []
    found = []
    for match in _DIRECTIVE.finditer(text):
        before = text[max(match.start() - 256, 0) : match.start()].rstrip(_BEFORE_DIRECTIVE)
        if not before or before.endswith((b"\r", b"\n")):
            found.append(match[0])
    return found


def _directives_in(file: InputFile) -> list[bytes]:
    """Every different `#Fields` line of the file."""
    found: dict[bytes, None] = {}
    rest = b""
    for chunk in text_chunks(file, 0, file.size, lambda _: None):
        text = rest + chunk
        end = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
        found |= dict.fromkeys(_directives(text[:end]))
        rest = text[end : end + _LONGEST_DIRECTIVE]
    return [*found, *_directives(rest)]


def _directive_before(file: InputFile, stop: int) -> bytes:
    """The `#Fields` line that is in force at `stop`, which is the start of a line."""
    while stop > 0:
        start = max(stop - _SEARCH_BYTES, 0)
        text = stored_range(file, start, stop - start)
        # The first line may be partial, and is left for the next step. `x` keeps it from matching here.
        if found := _directives(b"x" + text if start else text):
            return found[-1]
        stop = start and start + min(_first_line_size(text), _SEARCH_BYTES // 2)
    return b""


def _first_line_size(text: bytes) -> int:
    end = re.search(rb"[\r\n]", text)
    return end.end() if end else len(text)
