"""Records as a format reads them, and their sorting into good rows and bad ones."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from beamsketch._rows.cells import Faults, as_column, select
from beamsketch._rows.prepare import prepare
from beamsketch._rows.rows import Column, Rows
from beamsketch._rows.spec import RowSpec

BATCH_ROWS = 1 << 18


@dataclass
class RawBatch:
    size: int
    columns: dict[str, Column]
    """`size` cells each, of which those of faulty and skipped records mean nothing."""
    locate: Callable[[int], tuple[str, str | None]]
    """A record's place in its file, and its text."""
    faults: Faults = field(default_factory=dict)
    skipped: list[int] = field(default_factory=list)
    """Records that are not rows, such as empty lines."""


def settle(
    columns: dict[str, Column], size: int, faults: Faults, skipped: list[int], spec: RowSpec
) -> tuple[Rows, list[tuple[int, str]]]:
    """`prepare` for the records that were read, with the bad rows of both steps by their first index."""
    if not faults and not skipped:
        return prepare(columns, size, spec)
    keep = np.ones(size, np.bool_)
    keep[[*faults, *skipped]] = False
    kept = np.flatnonzero(keep)
    rows, bad = prepare({name: select(as_column(c), keep) for name, c in columns.items()}, len(kept), spec)
    return rows, sorted([*faults.items(), *((int(kept[index]), reason) for index, reason in bad)])
