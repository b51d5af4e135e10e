"""The kernels of `DistinctCount`: UltraLogLog registers, and the tokens that it keeps while it is exact."""

import functools
import math

import numpy as np

from beamsketch._kernels.intrinsics import leading_zeros
from beamsketch._kernels.jit import I64, U8, U64, MutU8, MutU64, Word, inline, kernel, u64
from beamsketch.sketches.exact_counts import NO_COUNTS

_CHANCES = 0.5 ** np.arange(64)


@functools.cache
def after_rank() -> U8:
    """At rank * 256 + register, what the register becomes. Looking it up is twice as fast as `_union`."""
    table = np.tile(np.arange(256, dtype=np.uint8), 64)
    fold(table, np.repeat(np.arange(0, 256, 4, dtype=np.uint8), 256))
    return table


@inline
def _rank(h2: Word) -> Word:
    """From 1 to 63. Rank k has probability 2^-k, and 63 the same as 62."""
    return leading_zeros(h2 | u64(2)) + u64(1)


@inline
def _union(a: Word, b: Word) -> Word:
    """The register that has seen the ranks of both."""
    high, low = np.uint8(max(a, b)), np.uint8(min(a, b))
    # Kept in bytes and free of shifts by a variable, so that the compiler does 32 registers at once.
    gap = np.uint8((high | 3) - (low | 3))
    history = np.uint8(low & 3 if gap == 0 else 2 | (low >> 1 & 1) if gap == 4 else gap == 8)
    return np.uint8(high | (history if low else 0))


@inline
def _token(h1: Word, h2: Word) -> Word:
    """32 bits of a value's hash, its rank in 6 bits, and 26 bits that choose its register."""
    return ((h1 >> u64(32)) ^ h2) << u64(32) | _rank(h2) << u64(26) | h1 & u64(2**26 - 1)


def tokens_of(h1: U64, h2: U64) -> U64:
    tokens = np.empty(len(h1), np.uint64)
    write_tokens(h1, h2, NO_COUNTS, tokens)
    return tokens


@kernel
def write_tokens(h1: U64, h2: U64, picks: I64, tokens: MutU64) -> None:
    """The token of each hash, or of the hashes at `picks` if there are any."""
    if len(picks):
        for i in range(len(tokens)):
            tokens[i] = _token(h1[u64(picks[i])], h2[u64(picks[i])])
    else:
        for i in range(len(tokens)):
            tokens[i] = _token(h1[i], h2[i])


@kernel
def insert_hashes(registers: MutU8, h1: U64, h2: U64, after: U8) -> None:
    mask = u64(len(registers) - 1)
    for i in range(len(h1)):
        slot = h1[i] & mask
        registers[slot] = after[_rank(h2[i]) << u64(8) | u64(registers[slot])]


@kernel
def insert_tokens(registers: MutU8, tokens: U64, after: U8) -> None:
    for token in tokens:
        insert_token(registers, token, after)


@inline
def insert_token(registers: MutU8, token: Word, after: U8) -> None:
    slot = token & u64(len(registers) - 1)
    registers[slot] = after[(token >> u64(26) & u64(63)) << u64(8) | u64(registers[slot])]


@kernel
def fold(registers: MutU8, others: U8) -> None:
    """Merges in as many registers or more. A slot is the low bits of a hash, so longer arrays wrap round."""
    for start in range(0, len(others), len(registers)):
        fold_block(registers, others[start:])


@inline
def fold_block(registers: MutU8, others: U8) -> None:
    """Merges in the first `len(registers)` of the others."""
    for slot in range(len(registers)):
        registers[slot] = _union(registers[slot], others[slot])


@kernel
def most_likely_load(registers: U8, has_history: bool) -> tuple[float, int]:
    """The number of values per slot that best explains the registers, and how many ranks they have seen.

    At load x a slot misses rank k with probability exp(-x p_k). So the log-likelihood is
    -x * missed + sum(seen_k * log(1 - exp(-x p_k))), where `missed` sums p_k over the ranks known to be
    missed.
    """
    # Four histograms, since neighbours are often equal and would wait for each other's sums.
    histograms = np.zeros((4, 256), np.int64)
    for slot in range(0, len(registers), 4):
        for lane in range(4):
            histograms[lane, registers[u64(slot + lane)]] += 1
    seen = np.zeros(64, np.int64)
    missed = 0.0
    for state in range(256):
        top = state >> 2
        slots = histograms[0, state] + histograms[1, state] + histograms[2, state] + histograms[3, state]
        if slots == 0:
            continue
        missed += slots * _CHANCES[top] if top < 63 else 0.0
        seen[top] += slots
        for below in range(1, min(top, 3) if has_history else 0):
            if state & (4 >> below):
                seen[top - below] += slots
            else:
                missed += slots * _CHANCES[top - below]
    ranks_seen = 0
    for rank in range(1, 64):
        ranks_seen += seen[rank]
    if missed == 0:
        return 2.0**64, ranks_seen

    # Newton's method on x times the derivative. That is convex and falls, so no step overshoots.
    load = 1e-9
    for _ in range(200):
        value, slope = -missed * load, -missed
        for rank in range(1, 64):
            chance = _CHANCES[min(rank, 62)]
            y = load * chance
            if seen[rank] and y < 100:
                ratio = y / math.expm1(y)
                value += seen[rank] * ratio
                slope += seen[rank] * chance * (ratio * (1 - ratio - y) / y if y > 1e-4 else -0.5)
        step = -value / slope
        load += step
        if step <= 1e-7 * load:  # The next would be about its square.
            break
    return load, ranks_seen
