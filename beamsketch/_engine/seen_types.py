"""What types of value each column has held. Some faults show only when all workers' views are joined."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from beamsketch._errors import DataError, suggest
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.value_types import HASHED_BY_DATASKETCHES, cast_advice
from beamsketch._values import encoding
from beamsketch._values.column import Values

_HASHED_ALIKE = encoding.NUMBERS | encoding.TEXTS


@dataclass
class SeenTypes:
    families: dict[str, int] = field(default_factory=dict)
    """For each column, the bits of `encoding` that say whether it has held numbers, text, and so on."""
    not_boolean: set[int] = field(default_factory=set)
    """The positions of the keys that have held anything but True and False. The others are shown as those."""
    fields: set[str] = field(default_factory=set)
    """Some of the names seen in rows that are free to lack a column, such as dicts."""

    @classmethod
    def of_all(cls, views: Iterable["SeenTypes"]) -> "SeenTypes":
        joined = cls()
        for view in views:
            for column, families in view.families.items():
                joined.note(column, families)
            joined.not_boolean |= view.not_boolean
            joined.fields |= view.fields
        return joined

    def note(self, column: str, families: int) -> None:
        self.families[column] = self.families.get(column, 0) | families

    def note_keys(self, names: Sequence[str], keys: Sequence[Values]) -> None:
        for position, (name, key) in enumerate(zip(names, keys, strict=True)):
            self.note(name, key.families)
            if position not in self.not_boolean and key.entries.tags.max() > encoding.BOOL:
                self.not_boolean.add(position)

    def refuse_mixed(self, types: Mapping[str, Collection[str]] = {}, *, are_stored: bool = False) -> None:
        """What is known of each column's `types` chooses the advice. A roll-up's values `are_stored`."""
        for column, families in sorted(self.families.items()):
            if HASHED_BY_DATASKETCHES in types.get(column, ()) and families & ~_HASHED_ALIKE:
                raise DataError(
                    f"DataSketches made some of the sketches of {column!r}, and ours have counted bytes, "
                    "times or tuples, which it hashes differently: one value would count as two"
                )
            if mixed := encoding.mixed_families(families):
                name = "COLUMN" if families > 15 else column  # Higher bits are of a tuple of columns.
                raise DataError(
                    f'column {column!r} holds both {mixed}, so one value could count as two (7 and "7"). '
                    + cast_advice(name, types.get(column, ()), families, are_stored=are_stored)
                )

    def refuse_absent(self, spec: RowSpec) -> None:
        for column in spec.named:
            if self.fields and column not in self.fields:
                problem = f"no row has a field {column!r}. {suggest(column, sorted(self.fields))}"
                raise DataError(spec.with_place(column, problem))

    def to_bytes(self) -> bytes:
        """Savepoints hold these bytes."""
        return json.dumps([self.families, sorted(self.not_boolean), sorted(self.fields)]).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> "SeenTypes":
        families, not_boolean, fields = json.loads(data)
        return cls(families, set(not_boolean), set(fields))
