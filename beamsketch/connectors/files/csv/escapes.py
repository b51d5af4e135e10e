"""Tells the CSV that Spark writes, where a backslash escapes a quote, from that of RFC 4180."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsketch.connectors.files.csv.scanner import CsvScanner
from beamsketch.connectors.files.lines import Block, whole_lines

ESCAPED_QUOTE = b'\\"'


def with_doubled_quotes(line: bytes) -> bytes:
    """The line with each escaped quote doubled instead, which keeps its length."""
    return re.sub(rb'\\[\\"]', lambda found: b'""' if found[0] == ESCAPED_QUOTE else found[0], line)


def proves_backslashes(table: CsvScanner, rows: bytes) -> bool:
    """Whether some record is good only if backslashes escape, and none is good only if they do not.

    That is never so in a file that is valid by RFC 4180, even if a Windows path in it ends in a backslash.
    """
    block = whole_lines(rows, is_last=False)
    good, bad = [], []
    for has_backslashes in (False, True):
        found = replace(table, positions={}, has_backslashes=has_backslashes, tries_both=False).scan(block, 0)
        bad.append(set(found.starts[list(found.faults)].tolist()))
        good.append(set(found.starts[:-1].tolist()) - bad[-1])
    return bool(good[1] & bad[0]) and not good[0] & bad[1]


def starts_after_open_cell(table: CsvScanner, block: Block) -> NDArray[np.int64]:
    """Where records start after the block's first, however the quotes in that one are escaped."""
    if ESCAPED_QUOTE not in block.data:
        return table.scan(block, 0).starts[1:]
    readings = []
    for has_backslashes in (False, True):
        starts = replace(table, has_backslashes=has_backslashes, tries_both=False).scan(block, 0).starts[1:]
        readings.append(table.scan(block, int(starts[0])).starts if len(starts) else starts)
    return np.intersect1d(readings[0], readings[1])
