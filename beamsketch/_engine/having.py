"""The condition that a key's answers must meet, in DuckDB's SQL."""

import logging
import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._engine.result_choice import Term, Terms
from beamsketch._errors import DataError, UsageError
from beamsketch._rows import sql
from beamsketch._rows.expressions import AggregateError, parse

_LOG = logging.getLogger(__name__)
_LABEL = "--having"
_TOKEN = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|\bDISTINCT\s+FROM\b|(\bDISTINCT\b)""", re.IGNORECASE)


class Having:
    def __init__(self, text: str, terms: Terms) -> None:
        if terms.has("distinct"):  # SQL reserves the name of our most common metric.
            text = _TOKEN.sub(lambda token: sql.quoted(token[1]) if token[1] else token[0], text)
        try:
            self._expression = parse(text, _LABEL)
        except AggregateError as error:
            raise UsageError(
                f"{error}. Write the name of a metric instead, such as count for --count '*', "
                "or sum_price for --sum price"
            ) from None
        self.terms: dict[str, Term] = {
            name: terms.find(name, self._expression.place_of(name)) for name in self._expression.columns
        }
        """What each name in the expression stands for."""
        if not self.terms:
            raise UsageError(f"{_LABEL} names no metric or key: {text!r}")
        self._is_all_numbers = all(map(terms.is_number, self.terms.values()))
        self._has_warned = False

    def check(self) -> None:
        """Raises UsageError for a mistake of types. Those of keys, minima and maxima show only later."""
        if not self._is_all_numbers:
            return
        try:
            kind = sql.type_of(
                self._expression.root.sql(lambda _: "answer"), {"answer": pa.nulls(0, pa.float64())}
            )
        except sql.BindError as error:
            raise UsageError(f"{_LABEL}: {error}") from None
        if kind != "BOOLEAN":
            raise UsageError(
                f"{_LABEL} needs a condition that is true or false, not {self._expression.text!r}"
            )

    def holds(self, columns: Mapping[str, pa.Array], *, is_stream: bool) -> NDArray[np.bool_]:
        """For each key. Null is false. A stream must go on, so there a key for which it fails is left out."""
        from beamsketch._rows.evaluation import evaluate, is_true
        from beamsketch._rows.mixed import uniform
        from beamsketch._rows.readings import Conventions

        size, inputs = (
            len(next(iter(columns.values()))),
            {name: uniform(each) for name, each in columns.items()},
        )
        truths = evaluate(self._expression, inputs, size, Conventions(), is_condition=True)
        if not self._has_warned and (faults := truths.faults()):
            reason = next(iter(faults.values()))
            reason = reason if reason.startswith(_LABEL) else f"{_LABEL}: {reason}"
            if not is_stream:
                raise DataError(reason)
            _LOG.warning("Leaving out the keys on which a condition fails. %s", reason)
            self._has_warned = True
        return is_true(truths)
