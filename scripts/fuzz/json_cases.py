"""JSON cases. Python's `json` module says whether each line is valid, damaged or not, and what it holds.

Each check returns its number of records.
"""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from random import Random
from typing import Any

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.numbers import MAX_DIGITS
from beamsketch.connectors.files.json.grammar import MAX_DEPTH
from scripts.fuzz.damage import damaged, random_text
from scripts.fuzz.reading import Cells, expect_equal, read_file, read_messages

_NAMES = ("a", "b", "c.a", "c.b.a", "\xe9\U0001f600", "a longer name/")
_KEYS = (*_NAMES, "c", "c", "c.b", "", "ab")
_NUMBERS = ("0", "-0", "-0.0", "1E+2", "1e-400", "1e999", "NaN", "Infinity", "-Infinity", "0.1", "2.50")
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class _Object(list[tuple[str, Any]]):
    """An object's members in order, with any repeated keys."""


def _string(rng: Random, text: str) -> str:
    if rng.random() < 0.1:
        units = text.encode("utf-16-be").hex(" ", 2).split()
        return '"' + "".join(f"\\u{rng.choice((unit, unit.upper()))}" for unit in units) + '"'
    return json.dumps(text, ensure_ascii=rng.random() < 0.5).replace("/", rng.choice(("/", "\\/")))


def _scalar(rng: Random, kind: int) -> str:
    if kind == 0:
        return _string(rng, random_text(rng))
    if kind == 1:
        return str(rng.choice((1, 1, -1)) * (2 ** rng.choice((3, 3, 30, 53, 63, 64)) + rng.randint(-2, 2)))
    if kind == 2:
        return rng.choice((*_NUMBERS, repr(rng.uniform(-1, 1) * 10.0 ** rng.randint(-30, 30))))
    if kind == 3:
        return rng.choice(("true", "false"))
    return "9" * (MAX_DIGITS + rng.randint(-1, 1)) if rng.random() < 0.02 else "null"


def _object(rng: Random, kinds: Sequence[int], depth: int) -> str:
    members = []
    for key in rng.choices(_KEYS, k=rng.randrange(7 - 2 * depth)):
        if depth < 3 and rng.random() < (0.8 if key in ("c", "c.b") else 0.05):
            value = _object(rng, kinds, depth + 1)
        elif rng.random() < 0.05:
            levels = MAX_DEPTH + rng.randint(-3, 1) if rng.random() < 0.1 else rng.randint(1, 3)
            items = ",".join(_scalar(rng, rng.randrange(5)) for _ in range(rng.randrange(3)))
            value = "[" * levels + items + "]" * levels
        else:
            value = _scalar(rng, rng.choice(kinds))
        blanks = rng.choices(("", "", "", " ", "\t "), k=4)
        members.append(f"{blanks[0]}{_string(rng, key)}{blanks[1]}:{blanks[2]}{value}{blanks[3]}")
    return "{" + ",".join(members) + "}"


def _lines(rng: Random) -> list[bytes]:
    kinds = rng.sample(range(5), rng.choice((1, 1, 2, 5)))
    share_damaged = rng.choice((0, 0.1, 0.7))
    lines = [_object(rng, kinds, 0).encode() for _ in range(rng.randrange(1, 40))]
    return [damaged(rng, line) if rng.random() < share_damaged else line for line in lines]


def _depth(value: Any) -> int:
    if not isinstance(value, list):
        return 0
    inner = [member for _, member in value] if isinstance(value, _Object) else value
    return 1 + max(map(_depth, inner), default=0)


def _fields(value: _Object, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, member in value:
        yield prefix + key, member
        if isinstance(member, _Object):
            yield from _fields(member, f"{prefix}{key}.")


def _expected(line: bytes, names: Sequence[str]) -> Cells:
    text = line.removeprefix(_BYTE_ORDER_MARK).decode(errors="surrogateescape")
    try:
        value = json.loads(
            text,
            object_pairs_hook=_Object,
            parse_int=lambda digits: int(digits) if len(digits) <= MAX_DIGITS else ...,
            parse_constant=lambda word: None if word == "NaN" else float(word),
        )
    except (ValueError, RecursionError):
        return None
    if not isinstance(value, _Object) or _depth(value) > MAX_DEPTH:
        return None
    cells = tuple(map(dict(_fields(value, "")).get, names))
    for cell in cells:
        is_not_unicode = isinstance(cell, str) and any("\ud800" <= one <= "\udfff" for one in cell)
        if cell is ... or isinstance(cell, list) or is_not_unicode:
            return None
    return cells


def _typed(rows: Sequence[Cells]) -> list[Cells]:
    """Keeps `true` from passing for 1. A whole number may be read as the float that equals it."""
    return [row and tuple((cell, isinstance(cell, bool)) for cell in row) for row in rows]


def json_file(rng: Random, folder: Path) -> int:
    names = rng.sample(_NAMES, rng.randint(1, 4))
    # The first line has every name, since a name that no line has is refused.
    lines = [json.dumps(dict.fromkeys(names)).encode(), *_lines(rng)]
    data = b"".join(line + rng.choice((b"\n", b"\n", b"\r\n", b"\r", b"\n\n")) for line in lines)
    data = data if rng.random() < 0.7 else data.rstrip(b"\r\n")
    numbered = [
        (f"line {number}", line)
        for number, line in enumerate(data.splitlines(), 1)
        if line.removeprefix(_BYTE_ORDER_MARK).strip(b" \t")
    ]
    found = read_file(data, names, folder, rng, format="jsonl")
    expect_equal([record.place for record in found], [place for place, _ in numbered], data)
    for record, (_, line) in zip(found, numbered, strict=True):
        expect_equal(_typed([record.cells]), _typed([_expected(line, names)]), (names, line))
    return len(found)


def json_messages(rng: Random, folder: Path) -> int:
    names, payloads = rng.sample(_NAMES, rng.randint(1, 4)), _lines(rng)
    for cells, payload in zip(read_messages(payloads, names), payloads, strict=True):
        expect_equal(_typed([cells]), _typed([_expected(payload, names)]), (names, payload))
    return len(payloads)


def joined_json_lines(rng: Random, folder: Path) -> int:
    """Objects that share a line, too far down a file to decide its layout, are each a record."""
    names, kinds = rng.sample(_NAMES, rng.randint(1, 4)), rng.sample(range(4), 2)
    texts = [json.dumps(dict.fromkeys(names)).encode()] * 50
    # The rest of a line is not read after an object that is nested too deep.
    objects = (_object(rng, kinds, 0).encode() for _ in range(rng.randrange(1, 40)))
    texts += [text for text in objects if _expected(text, ()) is not None]
    data, places = b"", []
    for index, text in enumerate(texts):
        places.append(f"line {len((data + b'x').splitlines())}")
        data += text + rng.choice((b"\n", b"\r\n", b"", b" ") if index >= 50 else (b"\n",))
    found = read_file(data, names, folder, rng)
    expect_equal([record.place for record in found], places, data)
    expected = [_expected(text, names) for text in texts]
    expect_equal(_typed([record.cells for record in found]), _typed(expected), (names, data))
    return len(found)


def _document(rng: Random, names: Sequence[str]) -> tuple[bytes, list[tuple[str, bytes]]]:
    """An array or joined objects with line breaks anywhere, and the place and the text of each record."""
    kinds = rng.sample(range(5), rng.choice((1, 2, 5)))
    in_array = rng.random() < 0.5

    def gap() -> bytes:
        return rng.choice((b"", b"", b" ", b"\n", b"\r\n  ", b"\r", b"\n\n\t"))

    # The first record has every name, and shows that the file is not JSON Lines.
    texts = [json.dumps(dict.fromkeys(names), indent=1).encode()]
    texts += [_object(rng, kinds, 0).encode() for _ in range(rng.randrange(1, 40))]
    data, records = rng.choice((b"", _BYTE_ORDER_MARK)) + gap() + b"[" * in_array + gap(), []
    for index, text in enumerate(texts):
        data += b"," * (in_array and index > 0) + gap()
        records.append((f"line {len((data + b'x').splitlines())}", text))
        data += re.sub(b"\t", lambda _: gap(), text) + gap()  # A tab is never inside a string.
    return data + b"]" * in_array + gap(), records


def json_document(rng: Random, folder: Path) -> int:
    names = rng.sample(_NAMES, rng.randint(1, 4))
    data, records = _document(rng, names)
    found = read_file(data, names, folder, rng, format="json")
    expect_equal([record.place for record in found], [place for place, _ in records], data)
    expected = [_expected(text, names) for _, text in records]
    expect_equal(_typed([record.cells for record in found]), _typed(expected), (names, data))
    return len(found)


def damaged_json_document(rng: Random, folder: Path) -> int:
    """However the file is cut into blocks, it has the same rows, rejects and line numbers."""
    names = rng.sample(_NAMES, rng.randint(1, 4))
    data = damaged(rng, _document(rng, names)[0])
    try:
        whole = read_file(data, names, folder, None, format="json")
    except (DataError, UsageError):
        return 0
    expect_equal(read_file(data, names, folder, rng, format="json"), whole, data)
    return len(whole)


CHECKS = (json_file, json_messages, joined_json_lines, json_document, damaged_json_document)
