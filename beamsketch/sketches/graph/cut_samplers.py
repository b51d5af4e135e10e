"""The vertex sketches of Ahn, Guha and McGregor, and Borůvka's algorithm on them.

See their "Analyzing Graph Structure via Linear Measurements" (2012).

An edge is added at one of its ends and subtracted at the other. So in the sum over a set of vertices the
edges inside it cancel, and those that leave it remain. Each round throws an edge into one of `LEVELS` cells,
cell j with probability 2^-(j + 1), so whatever the size of a cut, some cell is likely to hold just one edge
of it. A cell sums weights, and weights times the two halves of the edge's name, in a prime field. XOR would
be cheaper, but an edge that is added twice would then cancel itself.
"""

import numpy as np

from beamsketch._kernels.intrinsics import trailing_zeros
from beamsketch._kernels.jit import I64, U64, MutU64, Word, inline, kernel, signed, u64
from beamsketch._values.murmur import avalanche
from beamsketch.sketches.graph.forest import Forest
from beamsketch.sketches.graph.vertices import Vertices
from beamsketch.sketches.missing.prime_field import inverse, minus, plus, times, weight_of

LEVELS = 28
"""Enough for a cut of 2^28 edges. A larger one fills every cell, and its sample fails."""
CELL = 3  # Words in a cell: the sums of the weight, and of the weight times each half of the name.
WORDS_PER_ROUND = LEVELS * CELL
_STEP = u64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio.


def span(cells: U64, rounds: int, vertices: Vertices, forest: Forest) -> I64:
    """Adds the edges recovered from the cells to the forest. Gives the roots of trees that an edge leaves.

    A recovered edge must join two known vertices, so reusing a round cannot give a wrong edge, only a lower
    chance of finding one. The rounds are therefore repeated until none finds anything new.
    """
    sketched = len(cells) // (rounds * WORDS_PER_ROUND)
    idle = turn = 0
    while True:
        roots, trees = np.unique(forest.roots(vertices.size)[:sketched], return_inverse=True)
        cuts = _sum_by_tree(cells, rounds, turn % rounds, trees, len(roots))
        unfinished: I64 = roots[cuts.reshape(len(roots), WORDS_PER_ROUND).any(axis=1)]
        if not len(unfinished) or idle == rounds:
            return unfinished
        # A cell with several edges reads as two random words, which name no vertices.
        ends = vertices.find(_read_edges(cuts)).reshape(-1, 2)
        before = forest.size
        forest.join(ends[(ends >= 0).all(axis=1)].ravel(), vertices.size)
        idle, turn = 0 if forest.size > before else idle + 1, turn + 1


@inline
def _mask(half: Word, step: int) -> Word:
    return avalanche(half + _STEP * u64(step))


@kernel
def add_edges(cells: MutU64, rounds: int, keys: U64, ends: I64, weights: I64) -> None:
    """`keys` are the fingerprints of the vertices. No edge is a loop."""
    for edge in range(len(weights)):
        a, b = ends[2 * edge], ends[2 * edge + 1]
        a, b = (a, b) if keys[a] < keys[b] else (b, a)
        # The name is the two fingerprints through a Feistel network, which `_read_edges` runs backwards.
        # Without that mixing, a cell that holds the edges ab + cd - ad would decode as the edge cb.
        left, right = keys[a], keys[b]
        for step in range(1, 4):
            left, right = right, left ^ _mask(right, step)
        weight = weight_of(weights, edge)
        amounts = (weight, times(weight, left), times(weight, right))
        for turn in range(rounds):
            level = min(signed(trailing_zeros(_mask(left, 4 + turn))), LEVELS - 1)
            for word in range(CELL):
                at = turn * WORDS_PER_ROUND + level * CELL + word
                ours, theirs = u64(a * rounds * WORDS_PER_ROUND + at), u64(b * rounds * WORDS_PER_ROUND + at)
                cells[ours] = plus(cells[ours], amounts[word])
                cells[theirs] = minus(cells[theirs], amounts[word])


@kernel
def add_rows(cells: MutU64, width: int, others: U64, targets: I64) -> None:
    """Adds each row of `others` to the row of `cells` that `targets` names."""
    for row in range(len(targets)):
        for word in range(width):
            at = u64(targets[row] * width + word)
            cells[at] = plus(cells[at], others[u64(row * width + word)])


@kernel
def _sum_by_tree(cells: U64, rounds: int, turn: int, trees: I64, count: int) -> U64:
    cuts = np.zeros(count * WORDS_PER_ROUND, np.uint64)
    for vertex in range(len(trees)):
        for word in range(WORDS_PER_ROUND):
            at = trees[vertex] * WORDS_PER_ROUND + word
            cuts[at] = plus(cuts[at], cells[(vertex * rounds + turn) * WORDS_PER_ROUND + word])
    return cuts


@kernel
def _read_edges(cuts: U64) -> U64:
    """The fingerprints of the ends of each cell's edge, supposing that it holds a single one."""
    keys = np.empty(2 * len(cuts) // CELL, np.uint64)
    size = 0
    for at in range(0, len(cuts), CELL):
        if cuts[at]:
            # 1 and -1, the usual weights, are their own inverses.
            scale = cuts[at] if times(cuts[at], cuts[at]) == 1 else inverse(cuts[at])
            left, right = times(cuts[at + 1], scale), times(cuts[at + 2], scale)
            for step in range(3, 0, -1):
                left, right = right ^ _mask(left, step), left
            keys[size], keys[size + 1] = left, right
            size += 2
    return keys[:size]
