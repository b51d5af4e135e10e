"""What are the median and the percentiles?

Guarantee: the bounds are certain. The answer is exact while the different values fit the sketch. After that
it is within 2^-(m + 1) of the true value, where each doubling of magnitude is cut into 2^m buckets, and m is
as great as fits.
Size: at most `max_bytes`.
Merge grade: identical, on every platform.

It is a histogram whose resolution is halved only when it must be, as in Epicoco, Melle, Cafaro, Pulimeno and
Morleo, "UDDSketch: Accurate Tracking of Quantiles in Data Streams" (2020). A value's bucket is the leading
bits of its float, so no logarithm is taken, and with all 64 bits the histogram is the exact list of values.
"""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import F64, I64
from beamsketch._values.column import Values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, Sketch, register
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.estimate import ValueEstimate
from beamsketch.sketches.numeric.histogram import MOST_BUCKET_BYTES, count_sound_histograms, fill_histograms
from beamsketch.sketches.numeric.histogram_ranks import find_quantiles
from beamsketch.sketches.numeric.number_sketch import NO_ROWS, NumberRows, NumberSketch, SourceStates

_MOST_QUANTILES = 1001
_RESERVED_BYTES = 400
"""For all but the buckets: the envelope with a header of up to 254 bytes, the totals, and the extremes."""
_NINE_DECADES = math.log2(1e9) + 1  # The doublings of magnitude that they can touch.
_USUAL_BUCKET_BYTES = 4  # For a count of up to 2^27.


@register
class Quantiles(NumberSketch[list[ValueEstimate]]):
    """The values at the quantiles `q`, as NumPy's `inverted_cdf` defines them, with certain bounds.

    Sketches with different `q` merge, and the result has the `q` of both. So do sketches with different
    `max_bytes`, and the result has the lesser.
    """

    kind = "quantiles"
    _title = "Percentiles of {column}{weighted}"
    _question = "What are the median and the percentiles?"
    _weight_power = 0
    _may_differ = ("q", "max_bytes")

    def __init__(
        self,
        q: Sequence[float] | float = (0.5, 0.9, 0.99),
        *,
        max_bytes: int = 20_000,
        seed: int = DEFAULT_SEED,
    ) -> None:
        self._q = _checked_quantiles(q)
        self._max_bytes = parameter_checks.whole("max_bytes", max_bytes, 500, 10**7)
        super().__init__(seed)

    @property
    def q(self) -> tuple[float, ...]:
        return self._q

    def estimate(self, q: Sequence[float] | float | None = None) -> list[ValueEstimate]:
        """An estimate for each q, which is its `item`. By default they are those that it was made with.

        The value and the bounds are None if there has been no value.
        """
        self._flush()
        return self._estimates(self._q if q is None else _checked_quantiles(q))

    def quantile(self, q: float) -> ValueEstimate:
        """The estimate for any one q from 0 to 1."""
        return self.estimate([q])[0]

    def _settings(self) -> dict[str, Any]:
        return {"q": self._q, "max_bytes": self._max_bytes}

    @property
    def _budget(self) -> int:
        """The bytes that the buckets may take."""
        return self._max_bytes - _RESERVED_BYTES

    def _promise(self) -> CostAndAccuracy:
        exact = f"exact up to {self._budget // MOST_BUCKET_BYTES:,} different values"
        bits = math.floor(math.log2(self._budget / _USUAL_BUCKET_BYTES / _NINE_DECADES))
        beyond = f"within {100 / 2 ** (bits + 1):.2g}% over nine decades" if bits >= 0 else "bounded"
        return CostAndAccuracy(self._max_bytes, f"{exact}, then {beyond}, for certain")

    def _absorb_in_chunks(self, values: Values, weights: I64) -> None:
        self._absorb(values, weights)  # All at once, since each call reads and writes the whole state.

    def _merge(self, other: Self) -> None:
        if self._q != other._q:
            self._q = _checked_quantiles(sorted({*self._q, *other._q}))
        if self._max_bytes == other._max_bytes:
            super()._merge(other)
        else:
            self._max_bytes = min(self._max_bytes, other._max_bytes)
            self._join(NO_ROWS, [self._state, other._state])

    def _asking(self, like: Sketch[Any]) -> Self:
        if not isinstance(like, Quantiles) or like._q == self._q:
            return self
        twin = self.copy()
        twin._q = like._q
        return twin

    def _gather(self, totals: Bodies, rows: NumberRows, states: SourceStates) -> Bodies:
        floats, fits = rows.numbers.as_floats(), rows.numbers.forms[:0]
        if floats is None:
            floats, fits = rows.numbers.rounded()
        longest = int(np.diff(states.bodies.offsets).max(initial=0))
        needed = 9 * len(floats) + states.bodies.bytes_of(len(states.sources)) + 16 * totals.size
        guess = totals.nbytes + min(needed, self._max_bytes * totals.size) + self._max_bytes
        arguments = *totals, floats.view(np.int64), fits, *rows[1:], *states.bodies, *states[1:]
        return Bodies.written_by(fill_histograms, totals.size, guess, *arguments, longest, self._budget)

    def _count_sound(self, bodies: Bodies) -> int:
        return count_sound_histograms(*bodies, self._budget)

    def _estimate(self) -> list[ValueEstimate]:
        return self._estimates(self._q)

    def _estimates(self, q: Sequence[float]) -> list[ValueEstimate]:
        columns: list[Any] = [column.tolist() for column in quantiles_of(self._body(), q)]
        if not self._state:
            columns[:3] = [[None] * len(q)] * 3
        return list(map(ValueEstimate, *columns, q))


def quantiles_of(bodies: Bodies, q: Sequence[float]) -> tuple[F64, F64, F64, NDArray[np.bool_]]:
    """The value, lower and upper bound and exactness, for each state and then for each q."""
    value, lower, upper = np.empty((3, bodies.size * len(q)))
    asked = np.array(q, np.float64)
    find_quantiles(*bodies, asked, np.argsort(asked), value, lower, upper)
    return value, lower, upper, ~(lower < upper)


def _checked_quantiles(q: Any) -> tuple[float, ...]:
    listed = list(q) if isinstance(q, Iterable) and not isinstance(q, str | numbers.Real) else [q]
    checked = tuple(dict.fromkeys(parameter_checks.real("q", each, 0, 1) + 0.0 for each in listed))
    if not 0 < len(checked) <= _MOST_QUANTILES:
        raise ValueError(f"q must list from 1 to {_MOST_QUANTILES:,} quantiles, not {len(checked):,}")
    return checked
