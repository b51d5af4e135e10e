"""Each sketch as a CombineFn, for `CombineGlobally` and `CombinePerKey` under any window.

Where a runner calls one directly, an accumulator starts as a list of values, and becomes a sketch once it
outgrows that. Most keys of a `CombinePerKey` have few rows, and the fixed cost of the NumPy and kernel calls
that hash, store, read and estimate ten values is several times all that Beam spends on the key. If a list is
no longer than the number of values that its sketch counts exactly, counting it in a dictionary gives the
sketch's own answer.

The list is held as text: the JSON of each value, after a comma. That takes a fifth of the memory of the
values as objects, gives the garbage collector nothing to search, and is stored and merged without parsing.
"""

import copy
import inspect
import json
from collections.abc import Callable, Iterable
from json.encoder import encode_basestring
from typing import Any, ClassVar, Literal

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pydantic_core

from beamsketch import sketches
from beamsketch._values.encoding import count_values
from beamsketch.sketches import Sketch, from_bytes
from beamsketch.sketches.base import PENDING_VALUES

MOST_LISTED_CHARACTERS = 2048
"""About 128 short texts. With more, a sketch's fixed cost is less than what Beam spends on the rows."""

_TO_JSON: dict[type, Callable[[Any], str]] = {
    str: encode_basestring,  # What `json.dumps` calls for text, without its overhead.
    int: repr,
    float: lambda number: pydantic_core.to_json(number).decode(),
    **dict.fromkeys((bool, type(None)), {True: "true", False: "false", None: "null"}.__getitem__),
}
"""For each type of value that a list can hold."""
_LIST_MARK = b"BSV\x01"  # The last byte is the version of the format.
_DAMAGED = "the stored accumulator is damaged"
_STEPS = ("create_accumulator", "add_input", "add_inputs", "merge_accumulators", "compact", "extract_output")

_Accumulator = Sketch[Any] | str
_COLUMNS = (list, np.ndarray, pa.Array, pa.ChunkedArray)
_Output = Literal["estimate", "sketch"]


class SketchFn(beam.CombineFn):
    """Combines with copies of an empty sketch of any kind.

    An element is one value; or a list, NumPy array or Arrow array of values, which is far faster; or a sketch
    to merge in. With `weighted`, it is a pair of a value and its weight, or of arrays of both.
    The result is the sketch's `estimate()`, or with `output="sketch"` the sketch itself.
    """

    _exact_limit = 0
    """The longest list that is counted without a sketch. With 0, accumulators are sketches from the start."""

    def __init__(self, sketch: Sketch[Any], *, weighted: bool = False, output: _Output = "estimate") -> None:
        super().__init__()
        if not isinstance(sketch, Sketch):
            raise TypeError(f"expected a sketch, such as DistinctCount(), not {sketch!r}")
        if output not in ("estimate", "sketch"):
            raise ValueError(f"output must be 'estimate' or 'sketch', not {output!r}")
        self._empty = sketch._blank()
        self._weighted = weighted
        self._output = output
        self.with_input_types(Any).with_output_types(
            type(sketch) if output == "sketch" else inspect.signature(sketch._estimate).return_annotation
        )
        self._plain_types = frozenset(() if weighted else sketch._batched_types)

    def to_runner_api_parameter(self, context: Any) -> Any:
        """Gives the runner a copy that starts with lists, unless a subclass handles accumulators itself.

        Other callers, such as a user's CombineFn that wraps this one, may count on each accumulator being a
        sketch that `add_input` changes in place.
        """
        own = copy.copy(self)
        is_extended = any(getattr(type(self), name) is not getattr(SketchFn, name) for name in _STEPS)
        own._exact_limit = 0 if self._weighted or is_extended else self._empty._exact_limit()
        return beam.CombineFn.to_runner_api_parameter(own, context)

    def create_accumulator(self) -> _Accumulator:
        return "" if self._exact_limit else self._empty._blank()

    def add_input(self, accumulator: Any, element: Any) -> Any:
        if type(accumulator) is str:
            try:
                longer = f"{accumulator},{_TO_JSON[type(element)](element)}"
                if len(longer) <= MOST_LISTED_CHARACTERS:
                    return longer
            except (KeyError, ValueError):  # Another type, or an integer too long for Python to print.
                pass
            accumulator = _as_sketch(accumulator, self._empty)
        if type(element) in self._plain_types:
            # `Sketch.add`, inlined because it runs for every row. The flush checks the values.
            pending = accumulator._pending
            pending.append(element)
            if len(pending) >= PENDING_VALUES:
                accumulator._flush()
        elif isinstance(element, Sketch):
            accumulator.merge(element)
        elif self._weighted:
            if not isinstance(element, tuple | list) or len(element) != 2:
                raise TypeError(f"with weighted=True an element is a (value, weight) pair, not {element!r}")
            value, weight = element
            (accumulator.update if isinstance(value, _COLUMNS) else accumulator.add)(value, weight)
        else:
            (accumulator.update if isinstance(element, _COLUMNS) else accumulator.add)(element)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[_Accumulator]) -> _Accumulator:
        remaining = iter(accumulators)
        if (merged := next(remaining, None)) is None:
            return self.create_accumulator()
        for other in remaining:
            if type(merged) is type(other) is str and len(merged) + len(other) <= MOST_LISTED_CHARACTERS:
                merged += other
            else:
                merged = _as_sketch(merged, self._empty)
                merged.merge(_as_sketch(other, self._empty))
        return merged

    def extract_output(self, accumulator: _Accumulator) -> Any:
        if self._output == "sketch":
            # A copy, since with accumulating panes the runner goes on using the accumulator.
            return _as_sketch(accumulator, self._empty).copy()
        if type(accumulator) is str and 0 < len(values := _listed(accumulator)) <= self._exact_limit:
            return self._empty._estimate_from_counts(count_values(values))
        return _as_sketch(accumulator, self._empty).estimate()

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return SketchCoder()

    def default_label(self) -> str:
        """Differs where the parameters do, so that one pipeline can use two without naming them."""
        options = "".join([", weighted" * self._weighted, ", sketch" * (self._output == "sketch")])
        return f"{self._empty!r}{options}"

    def display_data(self) -> dict[str, Any]:
        return {"sketch": repr(self._empty), "weighted": self._weighted}


class SketchCoder(beam.coders.Coder):
    """Stores a sketch as `to_bytes` does, and a list of values as JSON: see docs/sketch-format.md.

    Savepoints name this class and hold these bytes, so it must keep its path and go on reading both forms.
    """

    def encode(self, value: _Accumulator) -> bytes:
        if isinstance(value, str):
            return _LIST_MARK + f"[{value[1:]}]".encode("utf-8", "surrogatepass")
        return value.to_bytes()

    def decode(self, encoded: bytes) -> _Accumulator:
        if encoded[:4] == _LIST_MARK:
            try:
                array = encoded.decode("utf-8", "surrogatepass")
            except ValueError as error:
                raise ValueError(f"{_DAMAGED}: {error}") from error
            if array[4:5] != "[" or array[-1] != "]":
                raise ValueError(f"{_DAMAGED}: it is not a list of values")
            return f",{array[5:-1]}" if len(array) > 6 else ""
        if encoded[:3] == _LIST_MARK[:3]:
            raise ValueError("the accumulator is in a format that this release lacks: upgrade beamsketch")
        return from_bytes(encoded)

    def estimate_size(self, value: _Accumulator) -> int:
        return len(self.encode(value)) if isinstance(value, str) else value._state_bytes()


def _as_sketch(accumulator: _Accumulator, empty: Sketch[Any]) -> Sketch[Any]:
    if not isinstance(accumulator, str):
        return accumulator
    sketch = empty._blank()
    sketch._pending += _listed(accumulator)
    return sketch


def _listed(accumulator: str) -> list[Any]:
    array = f"[{accumulator[1:]}]"
    try:
        values: list[Any] = pydantic_core.from_json(array)  # Several times faster than the json module.
    except (ValueError, TypeError):  # Text with a lone surrogate, which sketches count like any other.
        try:
            values = list(json.loads(array))
        except ValueError as error:
            raise ValueError(f"{_DAMAGED}: {error}") from error
    return values


class _NamedSketchFn(SketchFn):
    _sketch: ClassVar[Callable[..., Sketch[Any]]]

    def __init__(
        self, *arguments: Any, weighted: bool = False, output: _Output = "estimate", **parameters: Any
    ) -> None:
        super().__init__(type(self)._sketch(*arguments, **parameters), weighted=weighted, output=output)


class DistinctCountFn(_NamedSketchFn):
    """How many different values? Takes the parameters of `DistinctCount` and the options of `SketchFn`."""

    _sketch = sketches.DistinctCount


class HllCountFn(_NamedSketchFn):
    """How many different values, in BigQuery's format?

    Takes the parameters of `HllCount` and the options of `SketchFn`.
    """

    _sketch = sketches.HllCount


class SecondMomentFn(_NamedSketchFn):
    """How skewed? Takes the parameters of `SecondMoment` and the options of `SketchFn`."""

    _sketch = sketches.SecondMoment


class HeavyHittersFn(_NamedSketchFn):
    """Which values are most frequent?

    Takes the parameters of `HeavyHitters` and the options of `SketchFn`.
    """

    _sketch = sketches.HeavyHitters


class MajorityFn(_NamedSketchFn):
    """Does one value have the majority? Takes the parameters of `Majority` and the options of `SketchFn`."""

    _sketch = sketches.Majority


class CountFn(_NamedSketchFn):
    """How many values? Takes the parameters of `Count` and the options of `SketchFn`."""

    _sketch = sketches.Count


class SumFn(_NamedSketchFn):
    """What do the numbers add up to? Takes the parameters of `Sum` and the options of `SketchFn`."""

    _sketch = sketches.Sum


class MeanFn(_NamedSketchFn):
    """What is their mean? Takes the parameters of `Mean` and the options of `SketchFn`."""

    _sketch = sketches.Mean


class MinFn(_NamedSketchFn):
    """Which value is least? Takes the parameters of `Min` and the options of `SketchFn`."""

    _sketch = sketches.Min


class MaxFn(_NamedSketchFn):
    """Which value is greatest? Takes the parameters of `Max` and the options of `SketchFn`."""

    _sketch = sketches.Max


class QuantilesFn(_NamedSketchFn):
    """What are the percentiles? Takes the parameters of `Quantiles` and the options of `SketchFn`."""

    _sketch = sketches.Quantiles


class MorrisCounterFn(_NamedSketchFn):
    """About how many values? Takes the parameters of `MorrisCounter` and the options of `SketchFn`."""

    _sketch = sketches.MorrisCounter


class RoughDistinctCountFn(_NamedSketchFn):
    """Roughly how many different values?

    Takes the parameters of `RoughDistinctCount` and the options of `SketchFn`.
    """

    _sketch = sketches.RoughDistinctCount


class FrequencyMomentFn(_NamedSketchFn):
    """What is F_p? Takes the parameters of `FrequencyMoment` and the options of `SketchFn`."""

    _sketch = sketches.FrequencyMoment


class EntropyFn(_NamedSketchFn):
    """How unpredictable? Takes the parameters of `Entropy` and the options of `SketchFn`."""

    _sketch = sketches.Entropy


class RareValuesFn(_NamedSketchFn):
    """How many values are rare? Takes the parameters of `RareValues` and the options of `SketchFn`."""

    _sketch = sketches.RareValues


class ThetaSketchFn(_NamedSketchFn):
    """A set, to compare with others. Takes the parameters of `ThetaSketch` and the options of `SketchFn`."""

    _sketch = sketches.ThetaSketch


class MissingElementsFn(_NamedSketchFn):
    """Which ids never came? Takes the parameters of `MissingElements` and the options of `SketchFn`."""

    _sketch = sketches.MissingElements


class GraphConnectivityFn(_NamedSketchFn):
    """How many components? An edge is a tuple.

    Takes the parameters of `GraphConnectivity` and the options of `SketchFn`.
    """

    _sketch = sketches.GraphConnectivity
