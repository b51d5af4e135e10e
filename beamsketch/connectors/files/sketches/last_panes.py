"""Finds, among the sketch files of streams, the panes that later ones replace."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

from beamsketch._engine.results import Row
from beamsketch._errors import DataError
from beamsketch.connectors.files.sketches.sketch_file import SketchFile
from beamsketch.sketches import from_bytes

_Place: TypeAlias = tuple[int, int, int]
"""A file, a row group and a row."""


def without_replaced_panes(files: Sequence[SketchFile]) -> list[SketchFile]:
    """The files, each to be read less those rows."""
    series: defaultdict[Row, list[tuple[Row, _Place]]] = defaultdict(list)
    for number, file in enumerate(files):
        if file.description.stream is None:
            continue
        for group in range(len(file.group_bytes)):
            for at, (start, end, *labels, pane, stored) in enumerate(file.read(group, file.description.by)):
                try:
                    sketch = from_bytes(stored)
                except (ValueError, TypeError) as error:
                    raise DataError(f"{file.path}: {error}") from error
                # After a crash, panes may be cut and numbered anew. The last is the one that has seen most.
                seen = sketch._added + sketch._removed + sketch.nulls
                rank = start or 0, -(end or 0), -seen, -(pane or 0)
                series[file.description.stream, *labels].append((rank, (number, group, at)))
    replaced: defaultdict[int, set[tuple[int, int]]] = defaultdict(set)
    for panes in series.values():
        reach = None
        # In this order, a pane is replaced if one before it reaches as far: its window, or a wider session.
        for (_, minus_end, *_), (number, group, at) in sorted(panes):
            if reach is not None and -minus_end <= reach:
                replaced[number].add((group, at))
            else:
                reach = -minus_end
    return [replace(file, skipped=frozenset(replaced[number])) for number, file in enumerate(files)]
