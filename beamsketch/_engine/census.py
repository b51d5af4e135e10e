"""What sorts of value each column has held. Some faults show only when all the workers' views are joined."""

import json
from dataclasses import dataclass, field
from typing import Any

from beamsketch._errors import DataError, suggest
from beamsketch._values import encoding
from beamsketch._values.column import Values


@dataclass
class Census:
    families: dict[str, int] = field(default_factory=dict)
    """By column."""
    not_boolean: set[int] = field(default_factory=set)
    """The positions of the keys that have held something else than true and false."""
    fields: set[str] = field(default_factory=set)
    """Some of the names seen in rows that are free to lack a column."""

    def note(self, column: str, families: int) -> None:
        self.families[column] = self.families.get(column, 0) | families

    def note_keys(self, keys: list[Values]) -> None:
        for position, key in enumerate(keys):
            if position not in self.not_boolean and key.entries.tags.max() > encoding.BOOL:
                self.not_boolean.add(position)

    def merge(self, other: "Census") -> None:
        for column, families in other.families.items():
            self.note(column, families)
        self.not_boolean |= other.not_boolean
        self.fields |= other.fields

    def decode_key(self, key: bytes) -> tuple[Any, ...]:
        """Keys travel with true and false as 1 and 0, which equal them."""
        parts = encoding.decode(encoding.TUPLE, key)
        return tuple(
            bool(part) if type(part) is int and position not in self.not_boolean else part
            for position, part in enumerate(parts)
        )

    def refuse_mixed(self) -> None:
        for column, families in sorted(self.families.items()):
            if mixed := encoding.mixed_families(families):
                name = "COLUMN" if families > 15 else column
                raise DataError(
                    f'column {column!r} holds both {mixed}, so one value could count as two (7 and "7"). '
                    f"Read all of the data with --type {name}=text or --type {name}=int"
                )

    def refuse_absent(self, needed: tuple[str, ...]) -> None:
        for column in needed:
            if self.fields and column not in self.fields:
                raise DataError(f"no row has a field {column!r}. {suggest(column, sorted(self.fields))}")

    def to_bytes(self) -> bytes:
        return json.dumps([self.families, sorted(self.not_boolean), sorted(self.fields)]).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Census":
        families, not_boolean, fields = json.loads(data)
        return cls(families, set(not_boolean), set(fields))
