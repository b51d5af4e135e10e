"""Rewrites the items of JSON lists as lines of JSON, so that the scanner of rows can read them too."""

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel, u64
from beamsketch.connectors.files.json.grammar import (
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COMMA,
    OPEN_ARRAY,
    OPEN_OBJECT,
    read_string,
)
from beamsketch.connectors.files.lines import PADDING, Block
from beamsketch.connectors.files.spans import FEED, QUOTE, byte, past_blanks

ITEM = "item"
"""The one key of each line."""

_HEAD = np.frombuffer(b'{"%b":' % ITEM.encode(), np.uint8)


def item_lines(data: U8, starts: I64) -> tuple[Block, I64]:
    """A line for each item, and the number of items in each list. A valid list opens at each of `starts`."""
    lengths = np.empty(len(starts), np.int64)
    out = np.zeros(_copy_items(data, starts, lengths, np.empty(0, np.uint8)) + len(PADDING), np.uint8)
    end = _copy_items(data, starts, lengths, out)
    return Block(out.tobytes(), end, is_last=True), lengths


@kernel
def _copy_items(data: U8, starts: I64, lengths: MutI64, out: MutU8) -> int:
    """Returns the size of the lines. With an empty `out`, it only measures them."""
    size = 0
    for row in range(len(starts)):
        at, lengths[row] = past_blanks(data, starts[row] + 1), 0
        while byte(data, at) != CLOSE_ARRAY:
            at += byte(data, at) == COMMA
            stop = _end_of_item(data, at)
            if len(out):
                for i in range(len(_HEAD)):
                    out[u64(size + i)] = _HEAD[i]
                for i in range(stop - at):
                    out[u64(size + len(_HEAD) + i)] = data[u64(at + i)]
            size += len(_HEAD) + stop - at + 2
            if len(out):
                out[size - 2], out[size - 1] = CLOSE_OBJECT, FEED
            at = stop
            lengths[row] += 1
    return size


@inline
def _end_of_item(data: U8, at: int) -> int:
    """The offset of the comma or the bracket that follows the item."""
    depth = 0
    while depth or (byte(data, at) != COMMA and byte(data, at) != CLOSE_ARRAY):
        character = byte(data, at)
        if character == QUOTE:
            at, _ = read_string(data, at + 1)
        depth += (character == OPEN_OBJECT) + (character == OPEN_ARRAY)
        depth -= (character == CLOSE_OBJECT) + (character == CLOSE_ARRAY)
        at += 1
    return at
