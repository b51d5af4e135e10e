"""What workers note about the input beside its sketches. Notes are small, and merge in any order."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.findings import Findings, Spellings
from beamsketch._engine.results import as_text
from beamsketch._rows.cells import bits, is_text, python_cells
from beamsketch._rows.value_types import types_in
from beamsketch._values.arrow import from_arrow
from beamsketch.pipelines.profile.kinds import WITHOUT_VALUES, Cells, Kind

_SAMPLE = 24
_LONGEST_EXAMPLE = 100


@dataclass
class ColumnNotes:
    place: tuple[int, int] = (0, 0)
    """Sorts the columns as the input has them: the first record that has it, and its position there."""
    counts: Counter[Kind] = field(default_factory=Counter)
    traits: set[str] = field(default_factory=set)
    examples: dict[Kind, str] = field(default_factory=dict)
    markers: Counter[str] = field(default_factory=Counter)
    item_fields: set[str] = field(default_factory=set)
    """If it holds lists of records, some of their fields."""
    families: int = 0
    """As in `SeenTypes`."""
    types: set[str] = field(default_factory=set)
    """As in `Findings`."""
    spellings: Spellings = field(default_factory=Spellings)
    is_name_exact: bool = False
    """Whether the name stands only for itself, as in JSON. In a header, case and spaces do not count."""

    def add(self, cells: Cells) -> None:
        self.counts[cells.kind] += cells.size
        self.traits |= cells.traits
        if cells.kind in WITHOUT_VALUES:
            return
        sample = cells.values[:_SAMPLE]
        if cells.kind == Kind.NULL_MARKER:
            encoded = cells.values.dictionary_encode()
            rows = np.bincount(encoded.indices.to_numpy(), cells.rows).astype(np.int64)
            self.markers.update(dict(zip(encoded.dictionary.to_pylist(), rows.tolist(), strict=True)))
            return
        values = from_arrow(sample)
        if cells.kind not in self.examples:
            self.examples[cells.kind] = as_text(values.slice(0, 1).compact().decode()[0])[:_LONGEST_EXAMPLE]
        if cells.kind == Kind.NOT_CAST:
            return
        self.families |= values.families
        self.types |= types_in(sample, values, self.types)
        if cells.kind == Kind.NUMBER and is_text(sample.type) and self.spellings.twins is None:
            self.spellings.merge(_spellings_in(cells, is_sampled=len(self.spellings.numbers) < 4 * _SAMPLE))

    def merge(self, other: "ColumnNotes") -> None:
        self.place = min(self.place, other.place)
        self.counts += other.counts
        self.traits |= other.traits
        for kind, example in other.examples.items():
            self.examples[kind] = min(example, self.examples.get(kind, example))
        self.markers += other.markers
        self.item_fields |= other.item_fields
        self.families |= other.families
        self.types |= other.types
        self.spellings.merge(other.spellings)
        self.is_name_exact |= other.is_name_exact


def _spellings_in(cells: Cells, *, is_sampled: bool) -> Spellings:
    """Of numbers that are text: some whole ones such as 007 or 7.0, if any, and perhaps a sample."""
    texts, numbers, spellings = cells.values, cells.numbers, Spellings()
    assert numbers is not None
    if numbers.type == pa.int64():
        whole = numbers.to_numpy()
        digits = np.searchsorted(10 ** np.arange(1, 19), np.abs(whole), "right") + 1 + (whole < 0)
        is_padded = pc.binary_length(texts).to_numpy() != digits
        if is_padded.any():
            padded, plain = np.flatnonzero(is_padded), np.flatnonzero(~is_padded)
            twinned = padded[bits(pc.is_in(numbers.take(padded), numbers.take(plain)))][:1]
            spellings.add(map(str, whole[twinned].tolist()))
            spellings.add(python_cells(texts.take(np.concatenate([twinned, padded[:_SAMPLE]]))))
    if is_sampled:
        spellings.add(text.strip() for text in python_cells(texts[:_SAMPLE]) if "," not in text)
    spellings.words.clear()  # Numbers such as 1 200. A column with many words would not be judged.
    return spellings


@dataclass
class Notes:
    columns: dict[str, ColumnNotes] = field(default_factory=dict)
    rows: int = 0
    """Those that were profiled."""
    filtered: int = 0
    named: set[str] = field(default_factory=set)
    """The names that a filter could have used, beside those of `columns`."""
    findings: Findings = field(default_factory=Findings)
    """With the reasons for the rejected rows, and the footers."""
    first_reject: tuple[int, str] | None = None
    """Its position in the input, and the message."""

    @classmethod
    def of_all(cls, parts: Iterable["Notes"]) -> "Notes":
        every, joined = list(parts), cls()
        for part in every:
            for name, column in part.columns.items():
                joined.columns.setdefault(name, ColumnNotes(column.place)).merge(column)
            joined.rows += part.rows
            joined.filtered += part.filtered
            joined.named |= part.named
        joined.findings = Findings.of_all(part.findings for part in every)
        joined.first_reject = min(filter(None, (part.first_reject for part in every)), default=None)
        return joined

    @property
    def rejected(self) -> int:
        return self.findings.reasons.total()
