"""The two forms of a HyperLogLog++ state, as BigQuery lays them out, and the kernels that fill them.

The dense form has a register for each value of the top p bits of a hash. It holds the highest rank seen
there, which is one more than the number of zeros that follow those bits.

The sparse form has an entry for each value of the top sp bits that was seen. Where the low sp - p of them are
not all zero they show the rank, and they are the entry. Otherwise the entry is `flag | register << 6 | rank`,
with the highest rank after the sp bits. Entries ascend, and are stored as varints of the gaps between them.

Any entry or register can be turned back into a hash that would have made it. So inserting hashes is the only
operation: it also merges states, lowers their precision and makes them dense.
"""

import numpy as np

from beamsketch._kernels.intrinsics import leading_zeros, trailing_zeros
from beamsketch._kernels.jit import U8, U64, MutU8, MutU64, Word, inline, kernel, signed, u64
from beamsketch.sketches.body_steps import check_number, read_number, write_number

MIN_PRECISION, MAX_PRECISION, DEFAULT_PRECISION = 10, 24, 15
SPARSE, DENSE = 0, 1
GAP_BYTES = 5
"""The most that one gap takes, since an entry has at most 31 bits."""
_EXTRA_SPARSE_BITS, _MAX_SPARSE_PRECISION = 5, 25
_RANK_BITS = 6


def sparse_precision_of(precision: int) -> int:
    """What BigQuery uses."""
    return min(precision + _EXTRA_SPARSE_BITS, _MAX_SPARSE_PRECISION)


def most_entries_of(precision: int) -> int:
    """The most entries of a sparse state.

    BigQuery turns dense once the gaps take more bytes than this, which is a little earlier. But the bytes can
    shrink as values come, so that rule would make our state depend on their order.
    """
    return 3 << precision - 2


sparse_precision, most_entries = inline(sparse_precision_of), inline(most_entries_of)


@inline
def insert_hash(registers: MutU8, precision: int, hashed: Word) -> None:
    register = hashed >> u64(64 - precision)
    registers[register] = max(registers[register], np.uint8(_rank_after(hashed, precision)))


@inline
def _rank_after(hashed: Word, bits: int) -> Word:
    """From 1 to 65 - bits."""
    return leading_zeros(hashed << u64(bits) | u64(1) << u64(bits - 1)) + u64(1)


@inline
def _flag(precision: int, sparse_bits: int) -> int:
    return 1 << max(sparse_bits, precision + _RANK_BITS)


@inline
def hash_of_entry(entry: int, precision: int, sparse_bits: int) -> Word:
    flag = _flag(precision, sparse_bits)
    if entry < flag:
        return u64(entry) << u64(64 - sparse_bits)
    register, rank = u64(entry - flag) >> u64(_RANK_BITS), u64(entry) & u64(63)
    return register << u64(64 - precision) | (u64(1) << u64(64 - sparse_bits)) >> rank


@inline
def insert_gaps(registers: MutU8, precision: int, sparse_bits: int, data: U8, at: int, end: int) -> None:
    entry = 0
    while at < end:
        gap, at = read_number(data, at)
        entry += gap
        insert_hash(registers, precision, hash_of_entry(entry, precision, sparse_bits))


@inline
def merge_registers(registers: MutU8, others: U8) -> None:
    """Merges in the first `len(registers)` of the others."""
    for register in range(len(registers)):
        registers[register] = max(registers[register], others[register])


@inline
def count_sound_gaps(precision: int, sparse_bits: int, data: U8, at: int, end: int) -> int:
    """The number of entries from `at` to `end`, or -1 unless hashes could have made them."""
    flag = _flag(precision, sparse_bits)
    entry = size = 0
    while at < end:
        gap, at = check_number(data, at, end, 2 * flag)
        before, entry, size = entry, entry + gap, size + 1
        if entry < flag:
            is_sound = (
                gap > 0 and entry >> sparse_bits == 0 and entry & (1 << sparse_bits - precision) - 1 != 0
            )
        else:
            register, rank = entry - flag >> _RANK_BITS, entry & 63
            is_new = before < flag or before - flag >> _RANK_BITS < register
            is_sound = is_new and register >> precision == 0 and 1 <= rank <= 65 - sparse_bits
        if not is_sound:
            return -1
    return size


@inline
def are_sound_registers(registers: U8, precision: int) -> bool:
    highest = np.uint8(0)
    for register in range(len(registers)):
        highest = max(highest, registers[register])
    return bool(highest <= 65 - precision)


# Entries are gathered in a bitmap with a place for each: first the 2^sp plain ones, and then a flagged one
# for each register, whose rank is kept beside the bitmap. That drops repeats and sorts, with no comparison.
# A second level has a bit for each word of the bitmap that is not zero, and a third the same for the second.
# So reading it takes time in proportion to the entries, and one bitmap serves a million small groups in turn.


def new_bitmap(precision: int) -> tuple[MutU64, MutU8]:
    """The words of all three levels, and the ranks."""
    words = (2 ** sparse_precision_of(precision) + 2**precision) // 64
    return np.zeros(words + words // 32 + 2, np.uint64), np.zeros(2**precision, np.uint8)


@inline
def _levels(precision: int) -> tuple[Word, Word]:
    """Where the second and the third begin."""
    words = u64((1 << sparse_precision(precision)) + (1 << precision) >> 6)
    return words, words + (words + u64(63) >> u64(6))


@inline
def mark_hash(bitmap: MutU64, ranks: MutU8, precision: int, hashed: Word) -> int:
    """1 if its entry is new, and otherwise 0."""
    sparse_bits = sparse_precision(precision)
    place = hashed >> u64(64 - sparse_bits)
    if place & u64((1 << sparse_bits - precision) - 1) == 0:
        register = hashed >> u64(64 - precision)
        ranks[register] = max(ranks[register], np.uint8(_rank_after(hashed, sparse_bits)))
        place = u64(1 << sparse_bits) + register
    at, bit = place >> u64(6), place & u64(63)
    word = bitmap[at]
    bitmap[at] = word | u64(1) << bit
    if word == 0:
        second, third = _levels(precision)
        bitmap[second + (at >> u64(6))] |= u64(1) << (at & u64(63))
        bitmap[third + (at >> u64(12))] |= u64(1) << (at >> u64(6) & u64(63))
    is_new: int = signed(~word >> bit & u64(1))
    return is_new


@inline
def mark_gaps(
    bitmap: MutU64, ranks: MutU8, precision: int, sparse_bits: int, data: U8, at: int, end: int
) -> int:
    """How many of the entries are new. Their `sparse_bits` may be more than BigQuery's, but not fewer."""
    entry = new = 0
    while at < end:
        gap, at = read_number(data, at)
        entry += gap
        new += mark_hash(bitmap, ranks, precision, hash_of_entry(entry, precision, sparse_bits))
    return new


@inline
def write_marked(bitmap: MutU64, ranks: MutU8, precision: int, out: MutU8, at: int) -> int:
    """Writes the gaps between the marked entries, and leaves the bitmap empty."""
    second, third = _levels(precision)
    plain_places = 1 << sparse_precision(precision)
    flag, before = _flag(precision, sparse_precision(precision)), 0
    for top in range(signed(third - second + u64(63) >> u64(6))):
        top_bits = _taken(bitmap, third + u64(top))
        while top_bits:
            middle, top_bits = _next_place(u64(top), top_bits)
            middle_bits = _taken(bitmap, second + middle)
            while middle_bits:
                word, middle_bits = _next_place(middle, middle_bits)
                bits = _taken(bitmap, word)
                while bits:
                    place, bits = _next_place(word, bits)
                    entry = signed(place)
                    if entry >= plain_places:
                        register = entry - plain_places
                        entry = flag | register << _RANK_BITS | signed(ranks[u64(register)])
                        ranks[u64(register)] = 0
                    at, before = write_number(out, at, entry - before), entry
    return at


@inline
def clear_bitmap(bitmap: MutU64, ranks: MutU8) -> None:
    for word in range(len(bitmap)):
        bitmap[word] = 0
    for register in range(len(ranks)):
        ranks[register] = 0


@inline
def _taken(bitmap: MutU64, at: Word) -> Word:
    bits = bitmap[at]
    bitmap[at] = 0
    return bits


@inline
def _next_place(word: Word, bits: Word) -> tuple[Word, Word]:
    """What the lowest of the `bits` of word number `word` stands for, and the other bits."""
    return word << u64(6) | trailing_zeros(bits), bits & bits - u64(1)


# The same steps for one sketch.


@kernel
def insert_hashes(registers: MutU8, precision: int, hashes: U64) -> None:
    for hashed in hashes:
        insert_hash(registers, precision, hashed)


@kernel
def add_to_gaps(
    gaps: U8, hashes: U64, precision: int, bitmap: MutU64, ranks: MutU8, out: MutU8
) -> tuple[int, int]:
    """The number of entries of both, and the bytes of their gaps in `out`. It stops at too many entries."""
    size = mark_gaps(bitmap, ranks, precision, sparse_precision(precision), gaps, 0, len(gaps))
    most = most_entries(precision)
    for hashed in hashes:
        size += mark_hash(bitmap, ranks, precision, hashed)
        if size > most:
            return size, 0
    return size, write_marked(bitmap, ranks, precision, out, 0)


@kernel
def write_hashes_of_gaps(gaps: U8, precision: int, hashes: MutU64) -> None:
    entry = at = 0
    for i in range(len(hashes)):
        gap, at = read_number(gaps, at)
        entry += gap
        hashes[i] = hash_of_entry(entry, precision, sparse_precision(precision))


def hashes_of_registers(registers: U8, precision: int) -> U64:
    used, rest = np.flatnonzero(registers), u64(64 - precision)
    hashes: U64 = used.astype(np.uint64) << rest | (u64(1) << rest) >> registers[used].astype(np.uint64)
    return hashes
