"""Filters the keys of each window, ranks them and keeps the first few.

The order is total: by the answer, with nulls last, and then by key as in a sorted file. So the leaders of a
window are among the leaders of its parts, however it was cut, and every run gives the same ones.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.answer_names import has_total, is_one_of_the_values
from beamsketch._engine.answer_rows import row_bounds, take_sparse
from beamsketch._engine.batch_marks import Replacement, distinct_windows
from beamsketch._engine.description import Description
from beamsketch._engine.findings import NUMBER
from beamsketch._engine.key_types import KeyTraits, key_array, to_arrow
from beamsketch._engine.labels import GOLDEN_RATIO
from beamsketch._engine.radix_sort import sort_order
from beamsketch._engine.result_batches import Columns, WindowAnswers
from beamsketch._engine.result_choice import ResultChoice, Term, Terms
from beamsketch._engine.results import WINDOW_COLUMNS
from beamsketch._kernels.jit import F64, I64
from beamsketch._values.arrow import numbers, validity

_LAST = np.iinfo(np.int64).max
_DIGIT_PLACES = ("value", "lower", "upper")
"""The order of the numbers in `Answers.digits`."""


class Chooser:
    """Applies a `ResultChoice` to the answers of one job. It serves one thread."""

    def __init__(self, choice: ResultChoice, description: Description) -> None:
        self._choice = choice
        self._metrics = description.metrics
        terms = Terms(description.metrics, description.by)
        self._ranked_by = choice.ranked_by(terms)
        self._having = None
        if choice.having is not None:
            from beamsketch._engine.having import Having

            self._having = Having(choice.having, terms)

    def passing(self, answers: WindowAnswers) -> I64:
        """The positions of the groups for which `having` is true."""
        if self._having is None or not len(answers):
            return np.arange(len(answers))
        head = answers.keys.columns(answers.description.by)
        columns = {name: self._column(term, answers, head) for name, term in self._having.terms.items()}
        return np.flatnonzero(self._having.holds(columns, is_stream=answers.description.stream is not None))

    def filtered(self, answers: WindowAnswers) -> WindowAnswers:
        kept = self.passing(answers)
        return answers if len(kept) == len(answers) else answers.take(kept)

    def leaders(self, answers: WindowAnswers) -> WindowAnswers:
        """Window by window, the first `limit` keys in the order of the ranking."""
        if not len(answers):
            return answers
        groups, head = answers.keys.groups, answers.keys.columns(answers.description.by)
        words = [groups.starts, groups.ends] if answers.keys.has_windows else []
        words += self._scores(answers, head)
        keys = list(head.values())[len(WINDOW_COLUMNS) :]
        order = sort_order([*(to_arrow(each, pa.int64()) for each in words), *keys], len(answers))
        if self._choice.limit is not None:
            starts, ends, places = groups.starts[order], groups.ends[order], np.arange(len(order))
            is_first = np.append(True, (starts[1:] != starts[:-1]) | (ends[1:] != ends[:-1]))
            order = order[places - np.maximum.accumulate(places * is_first) < self._choice.limit]
        return answers.take(order)

    def _scores(self, answers: WindowAnswers, head: Columns) -> Iterator[I64]:
        """Columns of integers whose ascending order is that of the ranking."""
        term, ascending = self._ranked_by, self._choice.ascending
        if term.answer is None:
            keys = head[term.column]
            if keys.type == pa.string():  # Keys from CSV are text, in which 9 would outrank 100.
                yield _in_order(_numbers_in(keys), ascending)
            yield _dense_ranks(keys, ascending)
            return
        floats, rows = _floats(term, answers)
        yield _in_order(floats, ascending)
        # Exact answers that differ may round to the same float, so their remainders break the tie.
        if digits := take_sparse(answers.by_metric[term.answer.metric].digits, rows):
            remainders, place = np.zeros(len(rows)), _DIGIT_PLACES.index(term.column)
            for group, exact in digits.items():
                if np.isfinite(floats[group]):
                    remainders[group] = Fraction(exact[place]) - Fraction(floats[group])
            yield _in_order(remainders, ascending)
        if (items := self._items(term, answers)) is not None:
            yield _dense_ranks(items, ascending)

    def _column(self, term: Term, answers: WindowAnswers, head: Columns) -> pa.Array:
        """A column that is all null has the null type, since nothing shows whether it would be text."""
        if term.answer is None:
            column = head[term.column]
        else:
            floats = _floats(term, answers)[0]
            column = to_arrow(floats, pa.float64(), ~np.isnan(floats))
            if (items := self._items(term, answers)) is not None:
                # Where one key's maximum is text such as NA, the others' numbers must not turn into nulls.
                has_numbers = column.null_count < len(column)
                column = (
                    pc.coalesce(items.cast(pa.string()), column.cast(pa.string())) if has_numbers else items
                )
        return pa.nulls(len(column)) if column.null_count == len(column) else column

    def _items(self, term: Term, answers: WindowAnswers) -> pa.Array | None:
        """The least or greatest times or texts. None for an answer that is a number."""
        assert term.answer is not None
        items = answers.by_metric[term.answer.metric].items
        if (
            not is_one_of_the_values(self._metrics[term.answer.metric])
            or items is None
            or not items.tags.any()
        ):
            return None
        return key_array(items, KeyTraits.of(items).arrow_type(is_boolean=False))


def replacing_whole_windows(chosen: WindowAnswers, among: WindowAnswers) -> WindowAnswers:
    """Marks `chosen` so that a SQL table first drops an earlier run's rows in all the windows of `among`."""
    # Other keys may have a session with the same start and end, and their rows must stay.
    if among.description.sessions:
        return chosen
    groups = among.keys.groups
    is_new = np.ones(len(groups), np.bool_)
    is_new[1:] = (groups.starts[1:] != groups.starts[:-1]) | (groups.ends[1:] != groups.ends[:-1])
    windows = distinct_windows(np.stack([groups.starts[is_new], groups.ends[is_new]], axis=1))
    return replace(chosen, replacement=Replacement(windows))


def spread_by_window(answers: WindowAnswers, buckets: int) -> Iterator[tuple[int, WindowAnswers]]:
    """Divides the answers among numbered buckets, keeping each window whole. Gives at least one part."""

    def bucket_of(starts: I64) -> I64:
        return (starts.astype(np.uint64) * GOLDEN_RATIO >> np.uint64(32)).view(np.int64) % buckets

    windows = answers.replacement.windows
    of_groups, of_windows = bucket_of(answers.keys.groups.starts), bucket_of(windows[:, 0])
    for bucket in np.unique(of_windows).tolist() or [0]:
        part = answers.take(np.flatnonzero(of_groups == bucket))
        yield bucket, replace(part, replacement=Replacement(windows[of_windows == bucket]))


def _floats(term: Term, answers: WindowAnswers) -> tuple[F64, I64]:
    """Each group's number, with NaN for null, and the result row that it is from."""
    assert term.answer is not None
    own = answers.by_metric[term.answer.metric]
    bounds = row_bounds(own)
    rows = np.minimum(bounds[:-1] + term.answer.row, bounds[1:] - 1)
    floats: F64 = getattr(own, term.column)[rows]
    if own.items is not None and has_total(answers.description.metrics[term.answer.metric]):
        floats = np.where(
            own.items.tags[rows] == 0, floats, np.add.reduceat(own.value == 0, bounds[:-1], dtype=float)
        )
    return floats, rows


def _numbers_in(texts: pa.Array) -> F64:
    """The number that each text spells, or NaN."""
    is_number = pc.match_substring_regex(texts, f"^(?:{NUMBER.pattern})$")
    floats = np.full(len(texts), np.nan)
    floats[numbers(pc.indices_nonzero(is_number))] = numbers(texts.filter(is_number).cast(pa.float64()))
    return floats


def _in_order(floats: F64, ascending: bool) -> I64:
    """The bits of a float sort as it does, once those of a negative one are turned round."""
    bits = (floats + 0.0).view(np.int64)  # The sum turns -0.0 into 0.0.
    words = bits ^ (bits >> 63 & _LAST)
    return np.where(np.isnan(floats), _LAST, words if ascending else ~words)


def _dense_ranks(column: pa.Array, ascending: bool) -> I64:
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    ranks = numbers(pc.rank(column, tiebreaker="dense")).view(np.int64)
    words = ranks if ascending else -ranks
    return np.where(validity(column), words, _LAST) if column.null_count else words
