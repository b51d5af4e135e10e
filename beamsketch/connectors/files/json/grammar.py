"""The kernel that walks a line of JSON (RFC 8259, plus the NaN and Infinity that Python writes).

Each step takes an offset, and returns the offset after what it read, or -1 if the text is not valid. No step
moves past the end of the line. The wanted names form a tree of keys, whose nodes `JsonScanner` numbers.
"""

import numpy as np

from beamsketch._kernels.intrinsics import load_word
from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel, u64
from beamsketch.connectors.files.spans import (
    BACKSLASH,
    BACKSLASHES,
    BOOLEAN,
    FRACTION,
    INTEGER,
    NESTED,
    NULL,
    QUOTE,
    TEXT,
    byte,
    code_unit,
    find,
    is_line_end,
    next_line,
    past_blanks,
    past_byte_order_mark,
    same_bytes,
    unescape,
)

MAX_DEPTH = 200
GOOD, EMPTY, INVALID, TOO_DEEP, JOINED = range(5)

OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY, COMMA, _COLON = b"{}[],:"
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _E, _U = b"-+.09eu"
_TRUE, _FALSE, _NULL, _NAN, _INFINITY = (
    u64(int.from_bytes(word, "little")) for word in (b"true", b"false", b"null", b"NaN", b"Infinity")
)
_IS_ESCAPE = np.isin(np.arange(256), list(b'"\\/bfnrt'))
# These stand in for a node of the tree: for a value that no wanted name leads to, and for an array.
_UNWANTED, _ARRAY = -1, -2


@inline
def read_string(data: U8, at: int) -> tuple[int, int]:
    """Reads a string from just after its opening quote. Returns its closing quote's offset and its kind."""
    kind = TEXT
    while True:
        at = find(data, at, QUOTE, BACKSLASH)
        if byte(data, at) != BACKSLASH:
            return at if byte(data, at) == QUOTE else -1, kind
        kind, escaped = BACKSLASHES, byte(data, at + 1)
        if not (_IS_ESCAPE[escaped] or (escaped == _U and code_unit(data, at + 2) >= 0)):
            return -1, kind
        at += 2


@inline
def _digits(data: U8, start: int) -> int:
    at = start
    while _ZERO <= byte(data, at) <= _NINE:
        at += 1
    return at if at > start else -1


@inline
def _number(data: U8, at: int) -> tuple[int, int]:
    at += byte(data, at) == _MINUS
    if load_word(data, at) == _INFINITY:
        return at + 8, FRACTION
    at, kind = at + 1 if byte(data, at) == _ZERO else _digits(data, at), INTEGER
    if at >= 0 and byte(data, at) == _POINT:
        at, kind = _digits(data, at + 1), FRACTION
    if at >= 0 and byte(data, at) | 0x20 == _E:
        signed = byte(data, at + 1) == _MINUS or byte(data, at + 1) == _PLUS
        at, kind = _digits(data, at + 1 + signed), FRACTION
    return at, kind


@inline
def _bare_value(data: U8, at: int) -> tuple[int, int]:
    word = load_word(data, at)
    if word & u64(2**32 - 1) == _NULL:
        return at + 4, NULL
    if word & u64(2**32 - 1) == _TRUE:
        return at + 4, BOOLEAN
    if word & u64(2**40 - 1) == _FALSE:
        return at + 5, BOOLEAN
    if word & u64(2**24 - 1) == _NAN:
        return at + 3, NULL
    return _number(data, at)


@inline
def _child(parent: int, text: U8, at: int, size: int, edges: I64, keys: U8) -> int:
    """The node below `parent` for the key `text[at : at + size]`.

    Each edge is four numbers: the parent, the size of its key, the key's offset in `keys`, and the child.
    """
    for edge in range(0, len(edges), 4):
        fits = edges[u64(edge + 1)] == size and edges[u64(edge)] == parent
        if fits and same_bytes(text, at, keys, edges[u64(edge + 2)], size):
            return edges[u64(edge + 3)]  # type: ignore[no-any-return]
    return _UNWANTED


@inline
def _key(data: U8, at: int, parent: int, edges: I64, keys: U8, key_buffer: MutU8) -> tuple[int, int]:
    """Reads a key and its colon. Also returns the node of the value that follows."""
    if byte(data, at) != QUOTE:
        return -1, _UNWANTED
    stop, kind = read_string(data, at + 1)
    if stop < 0:
        return -1, _UNWANTED
    node = _UNWANTED
    if parent >= 0 and kind == TEXT:
        node = _child(parent, data, at + 1, stop - at - 1, edges, keys)
    elif parent >= 0 and stop - at <= len(key_buffer):
        node = _child(parent, key_buffer, 0, unescape(data, at + 1, stop, key_buffer, 0), edges, keys)
    at = past_blanks(data, stop + 1)
    return past_blanks(data, at + 1) if byte(data, at) == _COLON else -1, node


@inline
def _object(
    data: U8,
    at: int,
    edges: I64,
    keys: U8,
    slots: I64,
    opened: MutI64,
    key_buffer: MutU8,
    row: int,
    capacity: int,
    kinds: MutU8,
    bounds: MutI64,
) -> tuple[int, int]:
    """Walks the object at `at`, noting its wanted values. Returns a status and where it stopped."""
    depth = node = 0
    while True:
        start, first, is_open = at, byte(data, at), False
        if first == QUOTE:
            start += 1
            stop, kind = read_string(data, start)
            at = stop + 1
        elif first == OPEN_OBJECT or first == OPEN_ARRAY:  # noqa: SIM109
            if depth == MAX_DEPTH:
                return TOO_DEEP, start
            opened[depth] = node if first == OPEN_OBJECT else _ARRAY
            depth, stop, kind, at = depth + 1, at, NESTED, past_blanks(data, at + 1)
            is_open = byte(data, at) != (CLOSE_OBJECT if first == OPEN_OBJECT else CLOSE_ARRAY)
        else:
            stop, kind = _bare_value(data, at)
            at = stop
        if stop < 0:
            return INVALID, start
        if node >= 0 and slots[u64(node)] >= 0:
            index = slots[u64(node)] * capacity + row
            kinds[u64(index)], bounds[u64(2 * index)], bounds[u64(2 * index + 1)] = kind, start, stop
        while not is_open:
            at = past_blanks(data, at)
            if depth == 0:
                if is_line_end(byte(data, at)):
                    return GOOD, at
                return JOINED if byte(data, at) == OPEN_OBJECT else INVALID, at
            if byte(data, at) == COMMA:
                at, is_open = past_blanks(data, at + 1), True
            elif byte(data, at) == (CLOSE_ARRAY if opened[u64(depth - 1)] == _ARRAY else CLOSE_OBJECT):
                at, depth = at + 1, depth - 1
            else:
                return INVALID, at
        node = _UNWANTED
        if opened[u64(depth - 1)] != _ARRAY:
            at, node = _key(data, at, opened[u64(depth - 1)], edges, keys, key_buffer)
            if at < 0:
                return INVALID, start


@kernel
def scan(
    data: U8,
    at: int,
    end: int,
    takes_joined: bool,
    edges: I64,
    keys: U8,
    slots: I64,
    starts: MutI64,
    statuses: MutU8,
    kinds: MutU8,
    bounds: MutI64,
) -> int:
    """Fills in the arrays from `starts` on, which `Spans` describes, and returns the number of records.

    `slots` gives each node's place among the wanted fields, or -1. `data[end - 1]` must be a line end.
    An object that another follows on its line is JOINED. With `takes_joined`, that other is the next record.
    """
    opened = np.empty(MAX_DEPTH, np.int64)
    # An escape takes at most six bytes for one, so a longer key cannot be a wanted one.
    key_buffer = np.empty(6 * len(keys) + 1, np.uint8)
    capacity, row = len(statuses), 0
    while row < capacity and at < end:
        starts[row] = at
        at = past_blanks(data, past_byte_order_mark(data, at))
        if byte(data, at) == OPEN_OBJECT:
            statuses[row], at = _object(
                data, at, edges, keys, slots, opened, key_buffer, row, capacity, kinds, bounds
            )
        else:
            statuses[row] = EMPTY if is_line_end(byte(data, at)) else INVALID
        if not (takes_joined and statuses[row] == JOINED):
            at = next_line(data, at)
        row += 1
    starts[row] = at
    return row
