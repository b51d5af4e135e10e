"""Which keys of each window a job keeps, and in which order: `order_by`, `ascending`, `limit` and `having`.

Light to import, for job validation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from beamsketch._engine.answer_names import BOUNDS, Metrics, NamedAnswer, is_one_of_the_values, named_answers
from beamsketch._engine.results import WINDOW_COLUMNS, key_columns
from beamsketch._errors import UsageError, suggest


class Term(NamedTuple):
    """What a name in `order_by` or `having` stands for."""

    answer: NamedAnswer | None
    column: str
    """For an answer, "value", "lower" or "upper". Otherwise the result column of a key or of the window."""


class Terms:
    """Finds a job's answers and keys by name, whatever the case of its letters."""

    def __init__(self, metrics: Metrics, by: Sequence[str]) -> None:
        self._metrics = metrics
        self.answers = named_answers(metrics, by)
        self._keys = {name: name for name in (*WINDOW_COLUMNS, *key_columns(by))}
        self._keys |= dict(zip(by, key_columns(by), strict=True))

    def find(self, name: str, option: str) -> Term:
        """Tries the full names of answers first, then the names of keys, and then short names."""
        wanted = name.casefold()
        readings = [(wanted, "value")]
        readings += [(wanted.removesuffix(f"_{end}"), end) for end in BOUNDS if wanted.endswith(f"_{end}")]
        for stem, column in readings:
            for answer in self.answers:
                if answer.name.casefold() == stem:
                    return Term(answer, column)
        keys = [key for key in self._keys if key.casefold() == wanted]
        if keys:
            return Term(None, self._keys[name if name in keys else keys[0]])
        for stem, column in readings:
            found = [answer for answer in self.answers if stem in answer.aliases]
            if len(found) == 1:
                return Term(found[0], column)
            if found:
                names = " or ".join(answer.name + name[len(stem) :] for answer in found)
                raise UsageError(f"{option}: {name!r} could mean several answers. Write {names}")
        known = [*(answer.name for answer in self.answers), *list(self._keys)[len(WINDOW_COLUMNS) :]]
        raise UsageError(f"{option}: the job has no metric or key {name!r}. {suggest(name, known)}")

    def is_number(self, term: Term) -> bool:
        """Whether it is a number whatever the data."""
        return term.answer is not None and not is_one_of_the_values(self._metrics[term.answer.metric])

    def has(self, name: str) -> bool:
        """Whether a metric goes by this name."""
        return any(name.casefold() in answer.aliases for answer in self.answers)


@dataclass(frozen=True)
class ResultChoice:
    order_by: str | None = None
    ascending: bool = False
    limit: int | None = None
    having: str | None = None

    @classmethod
    def parse(cls, order_by: Any, ascending: Any, limit: Any, having: Any) -> "ResultChoice | None":
        """None if all keys are kept, in the usual order."""
        for option, text in (("order_by", order_by), ("having", having)):
            if text is not None and not (isinstance(text, str) and text.strip()):
                raise UsageError(f"`{option}` must be text, not {text!r}")
        if not isinstance(ascending, bool):
            raise UsageError(f"`ascending` must be true or false, not {ascending!r}")
        if limit is not None and (isinstance(limit, bool) or not isinstance(limit, int) or limit < 1):
            raise UsageError(f"`limit` must be a whole number from 1 up, not {limit!r}")
        choice = cls(order_by and order_by.strip(), ascending, limit and min(limit, 2**62), having)
        return None if choice == cls() else choice

    @property
    def ranks(self) -> bool:
        return self.order_by is not None or self.ascending or self.limit is not None

    def ranked_by(self, terms: Terms) -> Term:
        """What the keys are ranked by: `order_by`, or else the job's first metric."""
        if self.order_by is None:
            return Term(terms.answers[0], "value")
        return terms.find(self.order_by, "--order-by")

    def check(self, metrics: Metrics, by: Sequence[str], *, sessions: bool = False) -> None:
        """Raises UsageError for a name that the job lacks, a wrong expression or windows that cannot rank."""
        if sessions and self.ranks:
            raise UsageError(
                "keys are ranked within a window, and each session belongs to one key. "
                "Use --window, or pick sessions with --having"
            )
        terms = Terms(metrics, by)
        self.ranked_by(terms)
        if self.having is not None:
            from beamsketch._engine.having import Having

            Having(self.having, terms).check()
