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
from beamsketch._rows.expressions import parse
from beamsketch._values.arrow import numbers

_LOG = logging.getLogger(__name__)
_LABEL = "--having"
_TOKEN = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|\bDISTINCT\s+FROM\b|(\bDISTINCT\b)""", re.IGNORECASE)


class Having:
    def __init__(self, text: str, terms: Terms) -> None:
        if terms.has("distinct"):  # SQL reserves the name of our most common metric.
            text = _TOKEN.sub(lambda token: sql.quoted(token[1]) if token[1] else token[0], text)
        self._expression = parse(text, _LABEL)
        self._aliases = {name: f"c{at}" for at, name in enumerate(self._expression.columns)}
        self.terms: dict[str, Term] = {
            name: terms.find(name, self._expression.place_of(name)) for name in self._aliases
        }
        """What each name in the expression stands for."""
        if not self.terms:
            raise UsageError(f"{_LABEL} names no metric or key: {text!r}")
        self._sql = self._expression.root.sql(self._aliases.__getitem__)
        self._is_number = {name: terms.is_number(term) for name, term in self.terms.items()}
        self._has_warned = False

    def check(self) -> None:
        """Raises UsageError for whatever shows without the types of keys, minima and maxima."""
        columns = {
            alias: pa.nulls(0, pa.float64() if self._is_number[name] else pa.null())
            for name, alias in self._aliases.items()
        }
        try:
            kind = sql.type_of(self._sql, columns)
        except sql.BindError as error:
            if all(self._is_number.values()):
                raise UsageError(f"{_LABEL}: {error}") from None
            return
        if kind not in ("BOOLEAN", '"NULL"') and all(self._is_number.values()):
            raise UsageError(
                f"{_LABEL} needs a condition that is true or false, not {self._expression.text!r}"
            )

    def holds(self, columns: Mapping[str, pa.Array], *, is_stream: bool) -> NDArray[np.bool_]:
        """For each key. Null is false. A stream must go on, so there a key for which it fails is left out."""
        named = {self._aliases[name]: column for name, column in columns.items()}
        try:
            try:
                result = sql.run(self._sql, named)
            except sql.SqlError as error:
                if not is_stream:
                    raise
                result = sql.run(f"TRY({self._sql})", named)
                if not self._has_warned:
                    _LOG.warning("Leaving out the keys for which %s fails: %s", _LABEL, error)
                self._has_warned = True
        except sql.SqlError as error:
            raise DataError(f"{_LABEL}: {error}") from None
        if result.type != pa.bool_() and result.null_count < len(result):
            raise DataError(
                f"{_LABEL} needs a condition that is true or false, not {self._expression.text!r}"
            )
        return numbers(result.cast(pa.uint8()).fill_null(0)).view(np.bool_)
