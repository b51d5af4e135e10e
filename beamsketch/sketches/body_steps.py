"""Steps by which kernels read and write the body of a stored sketch (see docs/sketch-format.md).

Each takes a position in an array of bytes, and returns the position after what it read or wrote. The `read`
steps trust the bytes. The `check` steps trust nothing, and accept only the shortest spelling of a number.
"""

import numpy as np

from beamsketch._kernels.intrinsics import (
    leading_zeros,
    load_word,
    multiply_high,
    prefetch,
    store_word,
    trailing_zeros,
)
from beamsketch._kernels.jit import I64, U8, U64, MutI64, MutU8, inline, signed, u64
from beamsketch.sketches.base import MAX_WEIGHT

SLACK = 96
"""Room that a kernel keeps free beyond the arrays of a state: for its four totals and a few more numbers, of
up to ten bytes each, and for the 15 bytes that `copy_bytes` may write too many."""
OVERFLOW = -1
"""In place of a position: the weights add up to more than `MAX_WEIGHT`."""
REFUSED = 2**62
"""In place of a position: a check has failed. It lies past any end, so the checks that follow fail too."""
_CONTINUES = 0x8080808080808080 - 2**64  # The top bit of every byte, as a signed word.
_AHEAD = 12  # How many states ahead of the current one to ask the memory for.


@inline
def copy_bytes(source: U8, start: int, size: int, out: MutU8, at: int) -> int:
    """May overwrite up to 15 bytes after the copy."""
    if start + size + 16 <= len(source):
        done = 0
        while True:
            low, high = load_word(source, start + done), load_word(source, start + done + 8)
            store_word(out, at + done, low)
            store_word(out, at + done + 8, high)
            done += 16
            if done >= size:
                break
    else:
        for i in range(size):
            out[u64(at + i)] = source[u64(start + i)]
    return at + size


@inline
def write_number(out: MutU8, at: int, number: int) -> int:
    rest = u64(number)
    while rest > u64(127):
        out[u64(at)] = rest & u64(127) | u64(128)
        rest >>= u64(7)
        at += 1
    out[u64(at)] = rest
    return at + 1


@inline
def read_number(data: U8, at: int) -> tuple[int, int]:
    """The number, which is negative if it has all 64 bits, and the next position."""
    number = shift = 0
    while data[u64(at)] > 127:
        number |= (signed(data[u64(at)]) & 127) << shift
        shift += 7
        at += 1
    return number | signed(data[u64(at)]) << shift, at + 1


@inline
def write_long_number(out: MutU8, at: int, number: int) -> int:
    """As `write_number`, with no branch on a length of up to eight bytes. It may overwrite all eight."""
    if u64(number) >> u64(56):
        return write_number(out, at, number)
    size: int = signed(u64(70 - signed(leading_zeros(number | 1))) // u64(7))
    word = number & 0x0FFFFFFF | number >> 28 << 32
    word = word & 0x00003FFF00003FFF | (word & 0x0FFFC0000FFFC000) << 2
    word = word & 0x007F007F007F007F | (word & 0x3F803F803F803F80) << 1
    store_word(out, at, word | _CONTINUES & (1 << 8 * size - 8) - 1)
    return at + size


@inline
def read_long_number(data: U8, at: int) -> tuple[int, int]:
    """As `read_number`, with no branch on a length of up to eight bytes."""
    word = signed(load_word(data, at)) if at + 8 <= len(data) else -1
    ends = ~word & _CONTINUES
    if not ends:
        return read_number(data, at)
    word &= ends ^ ends - 1
    word = word & 0x007F007F007F007F | (word & 0x7F007F007F007F00) >> 1
    word = word & 0x00003FFF00003FFF | (word & 0x3FFF00003FFF0000) >> 2
    return word & 0x0FFFFFFF | word >> 32 << 28, at + (signed(trailing_zeros(ends)) >> 3) + 1


@inline
def check_number(data: U8, at: int, end: int, most: int) -> tuple[int, int]:
    """As `read_number`, or 0 and `REFUSED`. With -1 for `most`, any 64 bits pass."""
    last = at
    while last < end and last < at + 9 and data[last] > 127:
        last += 1
    if last >= end or (last > at and data[last] == 0) or (last == at + 9 and data[last] != 1):
        return 0, REFUSED
    number, at = read_number(data, at)
    return (number, at) if u64(number) <= u64(most) else (0, REFUSED)


@inline
def write_words(out: MutU8, at: int, words: U64, size: int) -> int:
    for i in range(size):
        store_word(out, at + 8 * i, words[i])
    return at + 8 * size


@inline
def check_ascending_words(data: U8, at: int, end: int, size: int) -> int:
    if at + 8 * size > end:
        return REFUSED
    falls = 0
    for i in range(1, size):
        falls += load_word(data, at + 8 * i) <= load_word(data, at + 8 * i - 8)
    return REFUSED if falls else at + 8 * size


@inline
def order_words(data: U8, at: int, size: int, order: MutI64, cursors: MutI64) -> None:
    """Fills `order` with the positions that sort `size` hashes. `cursors` needs room for `size + 1`.

    Hashes are spread evenly, so a bucket sort leaves insertion sort about one step to take for each.
    """
    for bucket in range(size + 1):
        cursors[bucket] = 0
    for i in range(size):
        cursors[multiply_high(load_word(data, at + 8 * i), size) + u64(1)] += 1
    for bucket in range(size):
        cursors[bucket + 1] += cursors[bucket]
    for i in range(size):
        bucket = multiply_high(load_word(data, at + 8 * i), size)
        order[u64(cursors[bucket])] = i
        cursors[bucket] += 1
    for i in range(1, size):
        moving, to = order[i], i
        word = load_word(data, at + 8 * moving)
        while to and load_word(data, at + 8 * order[u64(to - 1)]) > word:
            order[u64(to)] = order[u64(to - 1)]
            to -= 1
        order[u64(to)] = moving


@inline
def write_integers(out: MutU8, at: int, integers: I64, size: int) -> int:
    bits = 1
    for i in range(size):
        bits |= zigzag(integers[i])
    width: int = (71 - signed(leading_zeros(bits))) >> 3
    out[u64(at)] = width
    for plane in range(width):
        for i in range(size):
            out[u64(at + 1 + plane * size + i)] = zigzag(integers[i]) >> 8 * plane
    return at + 1 + width * size


@inline
def zigzag(integer: int) -> int:
    return (integer << 1) ^ (integer >> 63)


@inline
def from_zigzag(folded: int) -> int:
    integer: int = signed(u64(folded) >> u64(1)) ^ -(folded & 1)
    return integer


@inline
def read_integers(data: U8, at: int, size: int, integers: MutI64) -> int:
    width: int = signed(data[u64(at)])
    if width == 1:
        for i in range(size):
            integers[i] = from_zigzag(signed(data[u64(at + 1 + i)]))
        return at + 1 + size
    for i in range(size):
        integers[i] = data[u64(at + 1 + i)]
    for plane in range(1, width):
        for i in range(size):
            integers[i] |= signed(data[u64(at + 1 + plane * size + i)]) << 8 * plane
    for i in range(size):
        integers[i] = from_zigzag(integers[i])
    return at + 1 + width * size


@inline
def check_integers(data: U8, at: int, end: int, size: int, integers: MutI64) -> int:
    """Reads them too, if they pass."""
    width, first = check_number(data, at, end, 8)
    if width == 0 or first + width * size > end:
        return REFUSED
    highest = np.uint8(width == 1)
    for i in range(size):
        highest |= data[u64(first + (width - 1) * size + i)]
    return read_integers(data, at, size, integers) if highest else REFUSED


@inline
def write_totals(out: MutU8, at: int, added: int, removed: int, nulls: int, families: int) -> int:
    at = write_number(out, write_number(out, at, added), removed)
    return write_number(out, write_number(out, at, nulls), families)


@inline
def read_totals(data: U8, at: int) -> tuple[int, int, int, int, int]:
    """The weight added and removed, the missing values, the families, and the next position."""
    added, at = read_number(data, at)
    removed, at = read_number(data, at)
    nulls, at = read_number(data, at)
    families, at = read_number(data, at)
    return added, removed, nulls, families, at


@inline
def skip_totals(data: U8, at: int) -> int:
    return read_totals(data, at)[4]


@inline
def read_form(data: U8, at: int) -> tuple[int, int, int]:
    """A state's form, its number of hashes (which only form 0 lists), and the next position."""
    form, at = read_number(data, skip_totals(data, at))
    size, at = read_number(data, at) if form == 0 else (0, at)
    return form, size, at


@inline
def check_totals(data: U8, at: int, end: int, takes_deletions: bool) -> tuple[int, int]:
    """The sum of the weights without their signs, and the next position."""
    added, at = check_number(data, at, end, MAX_WEIGHT)
    removed, at = check_number(data, at, end, MAX_WEIGHT - added if takes_deletions else 0)
    _, at = check_number(data, at, end, MAX_WEIGHT)
    _, at = check_number(data, at, end, -1)
    return added + removed, at


@inline
def merge_totals(data: U8, offsets: I64, sources: I64, start: int, stop: int, out: MutU8, at: int) -> int:
    """Writes the totals of the states `sources[start:stop]` together, or returns `OVERFLOW`."""
    added = removed = nulls = families = 0
    for i in range(start, stop):
        prefetch_state(data, offsets, sources, i)
        plus, minus, missing, seen, _ = read_totals(data, offsets[u64(sources[u64(i)])])
        if plus + minus > MAX_WEIGHT - added - removed:
            return OVERFLOW
        added, removed, families = added + plus, removed + minus, families | seen
        nulls += min(missing, MAX_WEIGHT - nulls)
    return write_totals(out, at, added, removed, nulls, families)


@inline
def copy_state(data: U8, offsets: I64, state: int, out: MutU8, at: int) -> int:
    start = offsets[u64(state)]
    return copy_bytes(data, start, offsets[u64(state + 1)] - start, out, at)


@inline
def prefetch_state(data: U8, offsets: I64, sources: I64, i: int) -> None:
    """Asks the memory for what the sources after `sources[i]` will need: first an offset, then the bytes."""
    if i + 2 * _AHEAD < len(sources):
        prefetch(offsets, sources[u64(i + 2 * _AHEAD)])
        state = u64(sources[u64(i + _AHEAD)])
        prefetch(data, offsets[state])
        prefetch(data, offsets[state + u64(1)] - 1)


@inline
def row_at(order: I64, i: int, keys: U64 | I64) -> int:
    """`order[i]`, or `i` where there is no order. It asks the memory for the key of a later row."""
    if not len(order):
        return i
    prefetch(keys, order[u64(min(i + 4 * _AHEAD, len(order) - 1))])
    row: int = order[u64(i)]
    return row
