"""Where the wanted cells lie in a block of text, and their copy into Arrow arrays.

The scanners only note positions, so a column that no one asked for is never copied or decoded.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._kernels.intrinsics import load_word, store_word, trailing_zeros
from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, Word, inline, kernel, u64
from beamsketch._rows.cells import Faults, shown

# The kinds of cell. Those from TEXT on have text to copy. The next three need unescaping: as in RFC 4180,
# as in the CSV that Spark writes, and as in JSON.
ABSENT, NULL, NESTED, TEXT, DOUBLED_QUOTES, ESCAPED_QUOTES, BACKSLASHES, INTEGER, FRACTION, BOOLEAN = range(
    10
)

TAB, FEED, RETURN, SPACE, QUOTE, BACKSLASH = b'\t\n\r "\\'

_ONES, _TOPS = u64(0x0101010101010101), u64(0x8080808080808080)
_UNESCAPED = np.frombuffer(bytes.maketrans(b"bfnrt", b"\b\f\n\r\t"), np.uint8)
_NAME_THE_ENCODING = "name the file's encoding, such as --encoding cp1252 for Western European Windows"


class Spans:
    """The arrays that a scanner fills for up to `capacity` records.

    For each record, `starts` has its offset and `statuses` its status, which is zero if it is a good row. The
    cell of the wanted column `slot` in record `row` has the index `i = slot * capacity + row`. Its kind is
    `kinds[i]`, and its text is `data[bounds[2 * i] : bounds[2 * i + 1]]`.
    """

    def __init__(self, data: bytes, columns: int, capacity: int) -> None:
        self.data = np.frombuffer(data, np.uint8)
        self.capacity = capacity
        self.size = 0
        self.starts = np.empty(self.capacity + 1, np.int64)
        self.statuses = np.empty(self.capacity, np.uint8)
        self.kinds = np.zeros(columns * self.capacity, np.uint8)
        self.bounds = np.empty(2 * columns * self.capacity, np.int64)

    def unread(self) -> NDArray[np.intp]:
        """Returns the records that are not good rows, and marks their cells as absent."""
        rows = np.flatnonzero(self.statuses[: self.size])
        if len(rows):
            self.kinds.reshape(-1, self.capacity)[:, rows] = ABSENT
        return rows

    def kinds_of(self, slot: int) -> NDArray[np.uint8]:
        return self.kinds[slot * self.capacity :][: self.size]

    def source(self, slot: int, row: int) -> bytes:
        """One cell as it is written, with its escapes."""
        start, stop = self.bounds[2 * (slot * self.capacity + row) :][:2]
        return self.data[start:stop].tobytes()

    def longest(self, slot: int, kind: int) -> int:
        """The size in bytes of a column's longest cell of one kind."""
        bounds = self.bounds[2 * slot * self.capacity :][: 2 * self.size]
        return int((bounds[1::2] - bounds[::2]).max(where=self.kinds_of(slot) == kind, initial=0))

    def texts(self, slot: int, name: str, faults: Faults) -> pa.Array:
        """A column's cells as text. Those that are not UTF-8 become null, and are added to `faults`."""
        kinds = self.kinds_of(slot)
        offsets = np.empty(self.size + 1, np.int64)
        text = _copy(self.data, self.bounds[2 * slot * self.capacity :], kinds, offsets)
        present = kinds >= TEXT
        validity = None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))
        buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(text)]
        if text.max(initial=0) < 128:
            return pa.Array.from_buffers(pa.large_string(), self.size, buffers)
        return _as_text(pa.Array.from_buffers(pa.large_binary(), self.size, buffers), name, faults)


def _as_text(cells: pa.Array, name: str, faults: Faults) -> pa.Array:
    """Bytes as text, with null and a fault for each cell that is not UTF-8."""
    try:
        return cells.cast(pa.large_string())
    except pa.ArrowInvalid:
        pass
    texts: list[str | None] = []
    for row, cell in enumerate(cells.to_pylist()):
        try:
            texts.append(None if cell is None else cell.decode())
        except UnicodeDecodeError:
            texts.append(None)
            faults.setdefault(
                row,
                f"column {name!r}: {shown(cell)[1:]} is not valid text; {_NAME_THE_ENCODING}",
            )
    return pa.array(texts, pa.large_string())


def with_fixed_encoding(faults: Faults, explanation: str) -> Faults:
    """The faults, with `explanation` for the advice to name an encoding, where that would have no effect."""
    return {row: reason.replace(_NAME_THE_ENCODING, explanation) for row, reason in faults.items()}


@inline
def byte(data: U8, at: int) -> int:
    """`data[at]`, without the test for a negative index that Numba makes for a signed one."""
    return np.int64(data[u64(at)])  # type: ignore[return-value]


@inline
def _below(word: Word, limit: int) -> Word:
    """Sets the top bit of the first byte that is below `limit`, and of no byte before it."""
    return (word - _ONES * u64(limit)) & ~word & _TOPS


@inline
def find(data: U8, at: int, one: int, other: int) -> int:
    """The offset of the next `one`, `other` or control character, eight bytes at a time."""
    while True:
        word = load_word(data, at)
        hits = _below(word ^ _ONES * u64(one), 1) | _below(word ^ _ONES * u64(other), 1) | _below(word, SPACE)
        if hits:
            return at + np.int64(trailing_zeros(hits) >> u64(3))  # type: ignore[return-value]
        at += 8


@inline
def is_line_end(character: int) -> bool:
    return (character == FEED) | (character == RETURN)


@inline
def next_line(data: U8, at: int) -> int:
    while not is_line_end(byte(data, at)):
        at = find(data, at + 1, FEED, FEED)
    return at + (2 if byte(data, at) == RETURN and byte(data, at + 1) == FEED else 1)


@inline
def past_blanks(data: U8, at: int) -> int:
    while byte(data, at) == SPACE or byte(data, at) == TAB:
        at += 1
    return at


@inline
def past_byte_order_mark(data: U8, at: int) -> int:
    """Skips a byte-order mark, which files joined by `cat` have in their middle too."""
    return at + 3 if load_word(data, at) & u64(0xFFFFFF) == u64(0xBFBBEF) else at


@inline
def same_bytes(data: U8, at: int, other: U8, other_at: int, size: int) -> bool:
    same = 0
    while same < size and byte(data, at + same) == byte(other, other_at + same):
        same += 1
    return same == size


@inline
def is_csv_escape(data: U8, at: int) -> bool:
    """Whether a backslash at `at` escapes a quote or a backslash. Before anything else it is a character."""
    return byte(data, at) == BACKSLASH and byte(data, at + 1) in (QUOTE, BACKSLASH)


@inline
def code_unit(data: U8, at: int) -> int:
    """The value of four hexadecimal digits, or -1."""
    value = 0
    for offset in range(4):
        digit = byte(data, at + offset)
        if not (0x30 <= digit <= 0x39 or 0x61 <= digit | 0x20 <= 0x66):
            return -1
        value = value * 16 + (digit & 15) + (9 if digit > 0x39 else 0)
    return value


@inline
def unescape(data: U8, at: int, stop: int, out: MutU8, size: int) -> int:
    """Appends a valid JSON string to `out[:size]` as UTF-8, and returns the new size.

    The result is never longer than the escaped text.
    """
    while at < stop:
        if byte(data, at) != BACKSLASH:
            out[size] = data[at]
            at, size = at + 1, size + 1
        elif byte(data, at + 1) != 0x75:
            out[size] = _UNESCAPED[data[at + 1]]
            at, size = at + 2, size + 1
        else:
            code = code_unit(data, at + 2)
            at += 6
            # A high surrogate (D800 to DBFF) and a low one (DC00 to DFFF) make one character.
            if code >> 10 == 0x36 and at < stop and data[at] == BACKSLASH and data[at + 1] == 0x75:
                low = code_unit(data, at + 2)
                if low >> 10 == 0x37:
                    code, at = 0x10000 + ((code & 0x3FF) << 10 | low & 0x3FF), at + 6
            more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
            out[size] = (0xFF80 >> more & 0xFF if more else 0) | code >> 6 * more
            for index in range(1, more + 1):
                out[size + index] = 0x80 | code >> 6 * (more - index) & 0x3F
            size += more + 1
    return size


@kernel
def _copy(data: U8, bounds: I64, kinds: U8, offsets: MutI64) -> U8:
    room = 0
    for row in range(len(kinds)):
        room += bounds[2 * row + 1] - bounds[2 * row] if kinds[row] >= TEXT else 0
    out = np.empty(room + 8, np.uint8)  # Cells are copied in whole words, which may overshoot.
    size = 0
    for row in range(len(kinds)):
        offsets[row] = size
        kind, at, stop = kinds[row], bounds[2 * row], bounds[2 * row + 1]
        if kind == BACKSLASHES:
            size = unescape(data, at, stop, out, size)
        elif kind in (DOUBLED_QUOTES, ESCAPED_QUOTES):
            while at < stop:
                at += data[at] == QUOTE or (kind == ESCAPED_QUOTES and is_csv_escape(data, at))
                out[size] = data[at]
                at, size = at + 1, size + 1
        elif kind >= TEXT:
            for done in range(0, stop - at, 8):
                store_word(out, size + done, load_word(data, at + done))
            size += stop - at
    offsets[len(kinds)] = size
    return out[:size]
