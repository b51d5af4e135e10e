"""Answers as the bytes that a stream's ranking keeps in its state, and so in savepoints.

They are a NumPy `.npz` archive of plain arrays, with a JSON header among them. Names may be added, but none
may change its meaning.
"""

import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._engine.answer_rows import NUMBER_FIELDS, digits_from_json, digits_to_json
from beamsketch._engine.description import Description
from beamsketch._engine.groups import Groups
from beamsketch._engine.key_types import KeyTraits, text_array
from beamsketch._engine.result_batches import WindowAnswers, WindowKeys
from beamsketch._errors import DataError
from beamsketch._values.arrow import from_arrow
from beamsketch._values.column import Entries
from beamsketch.sketches.table import Answers

_VERSION = 1
_MOST_BYTES = 4 << 20
"""About the size of one value of state."""


def write_answers(answers: WindowAnswers) -> Iterator[bytes]:
    """In one or more parts. Pane numbers and timing are left out."""
    count = min(answers.nbytes // _MOST_BYTES + 1, max(len(answers), 1))
    if count == 1:
        yield _write(answers)
    else:
        yield from (_write(answers.take(part)) for part in np.array_split(np.arange(len(answers)), count))


def read_answers(stored: bytes, description: Description) -> WindowAnswers:
    with np.load(io.BytesIO(stored), allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    if header["version"] > _VERSION:
        raise DataError("the savepoint is from a newer release: upgrade beamsketch")
    keys = tuple(_entries(arrays, f"key{at}") for at in range(len(description.by)))
    by_metric = {}
    for at, metric in enumerate(description.metrics):
        items, verdicts = (
            _entries(arrays, name) if f"{name}_tags" in arrays else None
            for name in (f"items{at}", f"verdicts{at}")
        )
        by_metric[metric] = Answers(
            items=items,
            verdicts=None if verdicts is None else text_array(verdicts),
            digits=digits_from_json(header["digits"][at]),
            unproven=dict(header["unproven"][at]),
            **{name: arrays[f"{name}{at}"] for name in ("states", *NUMBER_FIELDS)},
        )
    groups = Groups(keys, arrays["starts"], arrays["ends"])
    shown = WindowKeys(
        groups, tuple(map(KeyTraits.of, keys)), frozenset(header["not_boolean"]), header["has_windows"]
    )
    return WindowAnswers(shown, by_metric, description)


def _write(answers: WindowAnswers) -> bytes:
    groups = answers.keys.groups
    by_metric = [answers.by_metric[metric] for metric in answers.description.metrics]
    header = {
        "version": _VERSION,
        "not_boolean": sorted(answers.keys.not_boolean),
        "unproven": [list(each.unproven.items()) for each in by_metric],
        "has_windows": answers.keys.has_windows,
        "digits": [digits_to_json(own.digits) for own in by_metric],
    }
    arrays: dict[str, Any] = {"starts": groups.starts, "ends": groups.ends}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    for at, key in enumerate(groups.keys):
        arrays |= _arrays(key, f"key{at}")
    for at, own in enumerate(by_metric):
        arrays |= {f"{name}{at}": getattr(own, name) for name in ("states", *NUMBER_FIELDS)}
        if own.items is not None:
            arrays |= _arrays(own.items, f"items{at}")
        if own.verdicts is not None:
            arrays |= _arrays(from_arrow(own.verdicts.cast(pa.string())).compact(), f"verdicts{at}")
    out = io.BytesIO()
    np.savez(out, **arrays)
    return out.getvalue()


def _arrays(entries: Entries, name: str) -> dict[str, Any]:
    offsets = entries.offsets
    data = entries.data[offsets[0] : offsets[-1]]
    return {f"{name}_tags": entries.tags, f"{name}_offsets": offsets - offsets[0], f"{name}_data": data}


def _entries(arrays: Mapping[str, Any], name: str) -> Entries:
    return Entries(arrays[f"{name}_tags"], arrays[f"{name}_offsets"], arrays[f"{name}_data"])
