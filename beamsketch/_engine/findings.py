"""What workers notice about their rows, beside the sketches: bad rows, and signs of a wrong answer."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal

from beamsketch._rows.cells import as_argument, shown

NUMBER = re.compile(r"[+-]?(\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][+-]?\d{1,3})?", re.ASCII)
_MOST_NUMBERS = 512
_MOST_WORDS = 2
"""A column of numbers may have so many other texts, such as NA."""


@dataclass
class Spellings:
    """A sample of a text column, kept while the column seems to hold numbers."""

    numbers: dict[Decimal, str] = field(default_factory=dict)
    words: set[str] = field(default_factory=set)
    twins: tuple[str, str] | None = None
    """Two spellings of one number."""
    plain: str | None = None
    with_point: str | None = None
    """Examples of whole numbers, such as 101 and 103.0."""
    has_fractions: bool = False

    @property
    def is_text(self) -> bool:
        return len(self.words) > _MOST_WORDS

    def add(self, texts: Iterable[str]) -> None:
        for text in texts:
            if self.is_text:
                self.numbers.clear()
                return
            if not NUMBER.fullmatch(text):
                self.words.add(text)
                continue
            number = Decimal(text)
            if (other := self.numbers.get(number, text)) != text:
                self.twins = self.twins or (min(other, text), max(other, text))
            elif len(self.numbers) < _MOST_NUMBERS:
                self.numbers[number] = text
            if number != number.to_integral_value():
                self.has_fractions = True
            elif "." in text:
                self.with_point = self.with_point or text
            else:
                self.plain = self.plain or text

    def merge(self, other: "Spellings") -> None:
        self.words |= other.words
        self.has_fractions |= other.has_fractions
        self.add(filter(None, (*(other.twins or ()), other.plain, other.with_point, *other.numbers.values())))
        self.twins = self.twins or other.twins

    def warning(self, column: str) -> str | None:
        both = self.twins
        # Two samples of a large column of ids need not share one.
        if both is None and self.plain and self.with_point and not self.has_fractions:
            both = self.plain, self.with_point
        if both is None or self.is_text:
            return None
        name = shlex.quote(column)
        return (
            f"column {column!r} spells numbers in two ways, such as {shown(both[0])} and {shown(both[1])}, "
            f"so one number can count as two. Give --type {name}={'float' if self.has_fractions else 'int'}"
            f" to compare them as numbers, or --type {name}=text if they do differ"
        )


@dataclass
class Findings:
    rows_read: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    """How many rows were rejected for each kind of reason."""
    types: dict[str, set[str]] = field(default_factory=dict)
    """For each column, what `value_types.types_in` has found."""
    spellings: dict[str, Spellings] = field(default_factory=dict)
    dates_only: str | None = None
    """The column of times, if it has held bare dates although the windows are shorter than a day."""
    unordered: dict[str, str] = field(default_factory=dict)
    """For each column of a `min` or `max` that has held text, an example."""
    ordered: set[str] = field(default_factory=set)
    """The columns of a `min` or `max` that have held numbers or times."""
    footers: dict[str, str] = field(default_factory=dict)
    """A warning for each file that seems to end in a total."""

    @classmethod
    def of_all(cls, parts: Iterable["Findings"]) -> "Findings":
        joined = cls()
        for part in parts:
            joined.rows_read += part.rows_read
            joined.reasons += part.reasons
            for column, types in part.types.items():
                joined.types.setdefault(column, set()).update(types)
            for column, spellings in part.spellings.items():
                joined.spellings.setdefault(column, Spellings()).merge(spellings)
            joined.dates_only = joined.dates_only or part.dates_only
            joined.unordered = part.unordered | joined.unordered
            joined.ordered |= part.ordered
            joined.footers |= part.footers
        return joined

    def warnings(self) -> Iterator[str]:
        for column, spellings in sorted(self.spellings.items()):
            if warning := spellings.warning(column):
                yield warning
        for column in sorted(self.ordered & self.unordered.keys()):
            example = self.unordered[column]
            yield (
                f"column {column!r} holds text such as {shown(example)} among numbers or times, so its least "
                f"and greatest are of different kinds. Give --null {as_argument(example)} if that is a "
                f"missing value, or --type {shlex.quote(column)}=text to order all as text"
            )
        if self.dates_only is not None:
            column = self.dates_only
            yield (
                f"column {column!r} holds dates with no time of day, so those rows all fall at midnight. "
                f"If another column has the time of day, name both, as in --time {shlex.quote(column)},time. "
                "Otherwise use --window 1d"
            )
        if self.footers:
            more = len(self.footers) - 1
            others = f". So it is with {more:,} more {'file' if more == 1 else 'files'}" if more else ""
            yield self.footers[min(self.footers)] + others
