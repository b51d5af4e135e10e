"""Result rows and stored sketches as Beam Rows with a schema."""

import keyword
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Optional

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp

from beamsketch._engine.results import WINDOW_COLUMNS, key_columns
from beamsketch.transforms.beam_private import row_hint, schema_fields, without_optional

_SIMPLE_TYPES = {"str": str, "bytes": bytes, "bool": bool, "int": int, "float": float}
_CAST_TO = {"text": str, "int": int, "float": float, "bool": bool}
_OPTIONAL = frozenset(("item", "estimate", "lower", "upper", "verdict", "pane", "timing"))


def key_fields(by: Sequence[str]) -> list[str]:
    """Beam makes named tuples of Rows, so a field must be named as a Python attribute can be."""
    names = [re.sub(r"\W", "_", name) for name in by]
    return key_columns(
        [name if name[0].isalpha() and not keyword.iskeyword(name) else f"key_{name}" for name in names]
    )


def key_types(
    pcollection: Any, by: Sequence[str], casts: Mapping[str, str], derived: Collection[str] = ()
) -> list[Any]:
    """The type of each key, from a cast or from the input's schema, which says nothing of `derived` keys.

    An unknown type is `Hashable`, since Beam gives `Any` a schema that its runners in Java cannot read.
    """
    known = {name: hint for name, hint in schema_fields(pcollection).items() if name not in derived}
    return [
        _CAST_TO.get(casts[name], Hashable) if name in casts else _simple_type(known.get(name, Any))
        for name in by
    ]


def _simple_type(hint: Any) -> Any:
    hint = without_optional(hint)
    return _SIMPLE_TYPES.get(getattr(hint, "__name__", "").rstrip("0123456789_"), Hashable)


def row_type(keys: Mapping[str, Any], tail: Mapping[str, type]) -> Any:
    fields: dict[str, Any] = {**dict.fromkeys(WINDOW_COLUMNS, Timestamp), **keys, **tail}
    return row_hint(
        [
            # Beam reads `Optional`, and not every `X | None`.
            (name, hint if name in tail and name not in _OPTIONAL else Optional[hint])  # noqa: UP045
            for name, hint in fields.items()
        ]
    )


def to_beam_row(row: Sequence[Any], names: Sequence[str]) -> Any:
    times = (None if micros is None else Timestamp(micros=micros) for micros in row[:2])
    return beam.Row(**dict(zip(names, (*times, *row[2:]), strict=True)))
