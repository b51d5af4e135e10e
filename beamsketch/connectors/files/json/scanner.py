"""Checks each line against the grammar of JSON, and finds the fields that a job names.

Arrow's JSON reader takes three times as long, fails a whole file for one bad line or one value of another
type, and rounds integers beyond 64 bits. `python -m benchmarks readers` compares the two.
"""

import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64
from beamsketch._rows.cells import Faults, shown
from beamsketch._rows.numbers import MAX_DIGITS
from beamsketch._rows.records import inside_list
from beamsketch._rows.rows import Column
from beamsketch._values.column import offsets_of
from beamsketch.connectors.files.batch import BATCH_ROWS
from beamsketch.connectors.files.json import grammar
from beamsketch.connectors.files.json.grammar import EMPTY, GOOD, JOINED, MAX_DEPTH, TOO_DEEP
from beamsketch.connectors.files.json.items import ITEM, item_lines
from beamsketch.connectors.files.lines import Block, Scanned
from beamsketch.connectors.files.spans import (
    ABSENT,
    BACKSLASHES,
    BOOLEAN,
    FRACTION,
    INTEGER,
    NESTED,
    TEXT,
    Spans,
)

# A pair of surrogates, or a surrogate alone (the group), or any other escape.
_ESCAPE = re.compile(rb"\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.", re.IGNORECASE)
_LIST_OF_OBJECTS = re.compile(rb"\[\s*\{")
_DECODER = json.JSONDecoder()


class JsonScanner:
    """Reads named fields. `a.b` is the key `b` of the object at `a`, or a key with a dot in it.

    Lists are scanned too if their items are single values of one type, or records of which only some named
    fields are wanted. Other lists, and objects, are parsed by Python, which is many times slower.
    """

    def __init__(
        self,
        names: Sequence[str],
        takes_joined: bool = False,
        *,
        refuses_lists: bool = True,
        item_fields: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """With `takes_joined`, a line may hold several objects, as where `cat` has joined two files.

        With `refuses_lists`, a row is bad if a name leads into one of its lists. Otherwise that cell is null.
        `item_fields` is as in `RowSpec`.
        """
        self._item_fields = item_fields or {}
        self._names = tuple(names)
        self._inner = [
            (name, name[: dot.start()]) for name in names for dot in re.finditer(r"\.", name) if refuses_lists
        ]
        """Each dotted name, with each field on the way to it."""
        self._noted = names = tuple(dict.fromkeys((*names, *(outer for _, outer in self._inner))))
        self._takes_joined = takes_joined
        self.seen: set[str] = set()
        """The names that some line has had so far."""
        # The names form a tree with a node for each prefix: a, a.b and a.b.c. Since a key may contain dots,
        # each node has an edge to every node below it: from a, the key "b.c" leads straight to a.b.c.
        nodes: dict[tuple[str, ...], int] = {(): 0}
        edges: dict[tuple[int, bytes], int] = {}
        for parts in (tuple(name.split(".")) for name in names):
            path = [nodes.setdefault(parts[:size], len(nodes)) for size in range(len(parts) + 1)]
            for start, stop in itertools.combinations(range(len(path)), 2):
                edges[path[start], ".".join(parts[start:stop]).encode(errors="surrogatepass")] = path[stop]
        self._slots = np.full(len(nodes), -1, np.int64)
        self._slots[[nodes[tuple(name.split("."))] for name in names]] = range(len(names))
        self._keys = np.frombuffer(b"".join(key for _, key in edges), np.uint8)
        offsets = itertools.accumulate((len(key) for _, key in edges), initial=0)
        table = [
            (parent, len(key), at, edges[parent, key])
            for (parent, key), at in zip(edges, offsets, strict=False)
        ]
        self._edges = np.array(table, np.int64).ravel()

    def scan(self, block: Block, at: int, most_lines: int = BATCH_ROWS) -> Scanned:
        spans = Spans(block.data, len(self._noted), most_lines)
        spans.size = grammar.scan(
            spans.data, at, block.end, self._takes_joined, self._edges, self._keys, self._slots,
            spans.starts, spans.statuses, spans.kinds, spans.bounds,
        )  # fmt: skip
        lines = np.arange(spans.size + 1)
        if self._takes_joined and (is_joined := spans.statuses[: spans.size] == JOINED).any():
            spans.statuses[: spans.size][is_joined] = GOOD
            lines[1:] -= np.cumsum(is_joined)
        unread = spans.unread()
        is_empty = spans.statuses[unread] == EMPTY
        faults = {
            row: _explain(block.data[spans.starts[row] : spans.starts[row + 1]], int(spans.statuses[row]))
            for row in unread[~is_empty].tolist()
        }
        for name, outer in self._inner:
            _refuse_lists(spans, self._noted.index(outer), name, outer, faults)
        columns = {name: self._column(spans, slot, faults) for slot, name in enumerate(self._names)}
        starts = spans.starts[: spans.size + 1]
        return Scanned(starts, lines, columns, faults, unread[is_empty].tolist())

    def _column(self, spans: Spans, slot: int, faults: Faults) -> Column:
        name, kinds = self._names[slot], spans.kinds_of(slot)
        found = {
            kind for kind in range(kinds.min(initial=BOOLEAN), kinds.max(initial=0) + 1) if kind in kinds
        }
        if found - {ABSENT}:
            self.seen.add(name)
        if NESTED in found and max(found) == NESTED and (lists := self._lists(spans, slot)) is not None:
            return lists
        scalars = self._scalars(spans, slot, found, faults)
        return self._parsed(spans, slot, scalars, faults) if NESTED in found else scalars

    def _parsed(self, spans: Spans, slot: int, scalars: Column, faults: Faults) -> Column:
        """The scalars, with each list and object in its place as a Python value."""
        name, kinds = self._names[slot], spans.kinds_of(slot)
        cells = scalars if isinstance(scalars, list) else scalars.to_pylist()
        for row, text in _nested_texts(spans, slot, np.flatnonzero(kinds == NESTED)):
            try:
                cells[row] = _DECODER.raw_decode(text.decode())[0]
            except (ValueError, RecursionError) as error:
                faults.setdefault(row, f"column {name!r} cannot be read: {error}")
        return cells

    def _lists(self, spans: Spans, slot: int) -> pa.Array | None:
        """A column of lists and nulls. None leaves it to Python, which also explains what is wrong."""
        is_nested = spans.kinds_of(slot) == NESTED
        starts = spans.bounds[2 * (slot * spans.capacity + np.flatnonzero(is_nested))]
        if (spans.data[starts] != ord("[")).any():
            return None
        lengths = np.zeros(spans.size, np.int64)
        block, lengths[is_nested] = item_lines(spans.data, starts)
        # The longest name goes first, so that the field `a.b` is not looked for inside a field `a`.
        fields = sorted(self._item_fields.get(self._names[slot], ()), key=len, reverse=True)
        items = _scan_items(block, int(lengths.sum()), fields)
        if items is None:
            return None
        return pa.ListArray.from_arrays(offsets_of(lengths), items, mask=pa.array(~is_nested))

    def _scalars(self, spans: Spans, slot: int, found: set[int], faults: Faults) -> Column:
        """With null for each list and object. `found` has the kinds of cell that the column holds."""
        name, kinds = self._names[slot], spans.kinds_of(slot)
        undecoded: Faults = {}
        texts = spans.texts(slot, name, undecoded)
        for row, reason in undecoded.items():
            faults.setdefault(row, _unpaired_escape(name, spans.source(slot, row)) or reason)
        scalars = {kind for kind in found if kind >= TEXT}
        if not scalars:
            return pa.nulls(len(texts))
        if scalars <= {TEXT, BACKSLASHES}:
            return texts
        if scalars == {BOOLEAN}:
            return texts.cast(pa.bool_())
        # A float holds every integer of up to 15 digits exactly.
        longest = spans.longest(slot, INTEGER)
        if scalars == {INTEGER} and longest <= 20:
            for kind in (pa.int64(), pa.uint64()):
                try:
                    return texts.cast(kind)
                except pa.ArrowInvalid:
                    pass
        elif scalars <= {INTEGER, FRACTION} and longest <= 15:
            return texts.cast(pa.float64())
        cells: list[Any] = texts.to_pylist()
        for row in np.flatnonzero(kinds >= INTEGER).tolist():
            text, kind = cells[row], kinds[row]
            if kind == INTEGER and len(text) > MAX_DIGITS:
                faults.setdefault(row, f"column {name!r}: a number may have {MAX_DIGITS:,} digits at most")
                cells[row] = None
            else:
                cells[row] = (
                    int(text) if kind == INTEGER else float(text) if kind == FRACTION else text == "true"
                )
        return cells


def _scan_items(block: Block, size: int, fields: Sequence[str]) -> pa.Array | None:
    """The items as single values, or as records of those fields. None unless each is of one type."""
    if not size:
        return pa.nulls(0)
    scanner = _ItemScanner([f"{ITEM}.{field}" for field in fields] or [ITEM])
    found = scanner.scan(block, 0, size)
    if found.faults or any(isinstance(column, list) for column in found.columns.values()):
        return None
    arrays = list(found.columns.values())
    if not fields:
        return arrays[0]
    # Where no item has a field, whole records are needed to suggest the name that was meant.
    return pa.StructArray.from_arrays(arrays, fields) if len(scanner.seen) == len(fields) else None


class _ItemScanner(JsonScanner):
    def _lists(self, spans: Spans, slot: int) -> pa.Array | None:
        """A list directly inside a list is left to Python, so that deep nesting cannot exhaust the stack."""
        return None if self._names[slot] == ITEM else super()._lists(spans, slot)

    def _parsed(self, spans: Spans, slot: int, scalars: Column, faults: Faults) -> Column:
        """Python will parse the outer lists whole, so it need not parse their items first."""
        return []


def _nested_texts(spans: Spans, slot: int, rows: I64) -> Iterator[tuple[int, bytes]]:
    """Each row's text from where its list or object begins. The scanner does not note where that ends."""
    starts = spans.bounds[2 * (slot * spans.capacity + rows)].tolist()
    data = spans.data.data
    for row, start, stop in zip(rows.tolist(), starts, spans.starts[rows + 1].tolist(), strict=True):
        yield row, bytes(data[start:stop])


def _refuse_lists(spans: Spans, slot: int, name: str, outer: str, faults: Faults) -> None:
    """Notes the rows in which `outer` is a list of objects."""
    rows = np.flatnonzero(spans.kinds_of(slot) == NESTED)
    rows = rows[spans.data[spans.bounds[2 * (slot * spans.capacity + rows)]] == ord("[")]
    for row, text in _nested_texts(spans, slot, rows):
        if _LIST_OF_OBJECTS.match(text):
            faults.setdefault(row, inside_list(name, outer))


def _unpaired_escape(name: str, source: bytes) -> str | None:
    """The reason why a string is not text, if it is an escape for half a character. No encoding mends it."""
    half = next((escape[1] for escape in _ESCAPE.finditer(source) if escape[1]), None)
    if half is None:
        return None
    return (
        f"column {name!r}: the escape {half.decode()} is unpaired: it is half of a character such as an "
        "emoji, which the writer cut in two; remove it, or add its other half"
    )


def _explain(line: bytes, status: int) -> str:
    if status == TOO_DEEP:
        return f"the JSON is nested more than {MAX_DEPTH} deep"
    text = line.decode(errors="replace").removeprefix("\ufeff").rstrip("\r\n")
    try:
        json.loads(text)
    except json.JSONDecodeError as fault:
        return f"not valid JSON: {fault.msg.removesuffix(' at').lower()} at character {fault.pos + 1}"
    except (RecursionError, ValueError):
        pass
    return f"{shown(text)} is not a JSON object"
