"""Checks each line against the grammar of JSON, and finds the fields that a job names.

Arrow's JSON reader takes three times as long, fails a whole file for one bad line or one value of another
type, and rounds integers beyond 64 bits. `python -m benchmarks readers` compares the two.
"""

import itertools
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._rows.cells import Faults, shown
from beamsketch._rows.numbers import MAX_DIGITS
from beamsketch._rows.prepare import NESTED as NESTED_REASON
from beamsketch._rows.rows import Column
from beamsketch.connectors.files.batch import BATCH_ROWS
from beamsketch.connectors.files.json import grammar
from beamsketch.connectors.files.json.grammar import EMPTY, GOOD, JOINED, MAX_DEPTH, TOO_DEEP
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


class JsonScanner:
    """Reads named fields. `a.b` is the key `b` of the object at `a`, or a key with a dot in it."""

    def __init__(self, names: Sequence[str], takes_joined: bool = False) -> None:
        """With `takes_joined`, a line may hold several objects, as where `cat` has joined two files."""
        self._names = tuple(names)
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
        spans = Spans(block.data, len(self._names), most_lines)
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
        if NESTED in found:
            for row in np.flatnonzero(kinds == NESTED).tolist():
                faults.setdefault(row, f"column {name!r}: {NESTED_REASON}")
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
