"""Runs an algorithm that depends on order, for each key and window.

On a stream, items wait in state until the watermark passes them. In batch they are gathered by a GroupByKey
instead, since state costs the local runner some milliseconds for each key.

Either way the work is done in the global window, and each item carries its real window as data. This has
three reasons: the local runner takes time quadratic in the windows of a key, stateful DoFns do not support
sessions, and a runner would drop late items silently, where this transform returns them.
"""

import copy
import functools
import pickle
import statistics
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beamsketch._engine.groups import key_bytes
from beamsketch._engine.windows import merges
from beamsketch.transforms.beam_private import ParDoInto
from beamsketch.transforms.flink_checkpoints import finish_bundles_before_checkpoints
from beamsketch.transforms.windowing import inherited_windows, interval

_Window = tuple[int | None, int]
"""Start and end in microseconds. The global window has no start."""
_Waiting = tuple[int, int | None, int, bytes]
"""An item's time, its window, and the encoded pair of key and item."""
_Open = dict[_Window, tuple[Any, Any]]
"""The key and the algorithm of each window that has begun."""

_END_OF_TIME = GlobalWindow().max_timestamp().micros
_NO_MARKS = (-(2**63), None)
_ITEMS = beam.coders.FastPrimitivesCoder()


class InOrderOutputs(NamedTuple):
    results: Any
    steps: Any
    late: Any


class InOrder(beam.PTransform):
    """Gives each key and window its own copy of `algorithm`, and calls its `add` in event-time order.

    The input is pairs of a key and an item. There are three outputs, in the input's windows:

    - `results`: `(key, algorithm)`, once, when the window ends.
    - `steps`: `(key, (item, what add returned))`, as the watermark passes the items.
    - `late`: `(key, item)` for an item that came after a later one of its key was used, or after a later
      window of its key ended. It is not used.

    Items of one time are taken in the order of their encoded bytes, so that a rerun gives the same result.
    """

    def __init__(self, algorithm: Any) -> None:
        super().__init__()
        if isinstance(algorithm, type) or not callable(getattr(algorithm, "add", None)):
            raise TypeError(f"expected an object with an `add` method, such as Spanner(2), not {algorithm!r}")
        self._algorithm = copy.deepcopy(algorithm)

    def default_label(self) -> str:
        return f"InOrder({type(self._algorithm).__name__})"

    def expand(self, pairs: Any) -> Any:
        window_fn = pairs.windowing.windowfn
        sessions = merges(inherited_windows(window_fn))
        live = not pairs.is_bounded or bool(pairs.pipeline.options.view_as(StandardOptions).streaming)
        address = beam.Map(_address, not live and not sessions).with_output_types(tuple[bytes, Any])
        addressed = pairs | "Address" >> address | "Unwindow" >> beam.WindowInto(GlobalWindows())
        if live:
            finish_bundles_before_checkpoints(pairs.pipeline)
        else:
            addressed = addressed | "Gather" >> beam.GroupByKey()
        run = (_RunLive if live else _RunWhole)(self._algorithm, sessions)
        tagged = addressed | "Run" >> beam.ParDo(run).with_outputs(*InOrderOutputs._fields)
        return InOrderOutputs(
            *(
                tagged[name] | name.title() >> ParDoInto(window_fn, _Rewindow())
                for name in InOrderOutputs._fields
            )
        )


def _address(
    element: Any, by_window: bool, time: Any = beam.DoFn.TimestampParam, window: Any = beam.DoFn.WindowParam
) -> tuple[bytes, _Waiting]:
    if not isinstance(element, tuple | list) or len(element) != 2:
        raise TypeError(f"InOrder takes (key, item) pairs, not {element!r:.80}")
    whole = isinstance(window, GlobalWindow)
    start, end = (None, _END_OF_TIME + 1) if whole else (window.start.micros, window.end.micros)
    # In batch, windows other than sessions are independent, so each gets a shuffle key of its own.
    prefix = f"{start} {end} ".encode() if by_window else b""
    return prefix + _canonical(element[0]), (time.micros, start, end, _ITEMS.encode(tuple(element)))


@functools.lru_cache(maxsize=1 << 14)
def _canonical(key: Any) -> bytes:
    """Bytes that are equal for equal keys."""
    # A tuple is encoded part by part: as one value, every tuple that holds None would count as missing.
    if isinstance(key, tuple):
        return b"(" + key_bytes(list(map(_canonical, key)))
    return b"=" + key_bytes([key])


class _Run(beam.DoFn):
    def __init__(self, algorithm: Any, sessions: bool) -> None:
        super().__init__()
        self._algorithm = algorithm
        self._sessions = sessions

    def _process_in_order(self, items: Iterable[_Waiting], windows: _Open, until: int) -> Iterator[Any]:
        """Adds the items, all earlier than `until`, in order of time, and emits windows that end by then."""
        for time, start, end, encoded in sorted(items, key=lambda item: (item[0], item[3])):
            yield from _close(windows, time)
            key, item = _ITEMS.decode(encoded)
            algorithm = self._algorithm_of(windows, (start, end), key)
            yield _tagged("steps", (key, (item, algorithm.add(item))), time, (start, end))
        yield from _close(windows, until)

    def _algorithm_of(self, windows: _Open, window: _Window, key: Any) -> Any:
        if self._sessions and windows:
            # A session that is still open at this item's time is extended by it.
            (start, end), running = windows.popitem()
            window = start, max(end, window[1])
            windows[window] = running
        elif window not in windows:
            windows[window] = key, copy.deepcopy(self._algorithm)
        return windows[window][1]


def _close(windows: _Open, time: int) -> Iterator[Any]:
    for window in [window for window in windows if window[1] <= time]:
        yield _tagged("results", windows.pop(window), window[1] - 1, window)


class _RunWhole(_Run):
    def process(self, element: Any) -> Iterator[Any]:
        return self._process_in_order(element[1], {}, _END_OF_TIME + 1)


class _RunLive(_Run):
    """Savepoints hold the names of these states and of the timer, so they must stay."""

    WAITING = userstate.BagStateSpec("waiting", beam.coders.FastPrimitivesCoder())
    OPEN = userstate.ReadModifyWriteStateSpec("open", beam.coders.BytesCoder())
    MARKS = userstate.ReadModifyWriteStateSpec("marks", beam.coders.FastPrimitivesCoder())
    """The time before which an item is late, and the time for which the timer is set."""
    DUE = userstate.TimerSpec("due", TimeDomain.WATERMARK)

    _WAITING = beam.DoFn.StateParam(WAITING)
    _OPEN = beam.DoFn.StateParam(OPEN)
    _MARKS = beam.DoFn.StateParam(MARKS)
    _DUE = beam.DoFn.TimerParam(DUE)

    def process(
        self, element: tuple[bytes, Any], waiting: Any = _WAITING, marks: Any = _MARKS, timer: Any = _DUE
    ) -> Iterator[Any]:
        time, start, end, encoded = element[1]
        reached, due = marks.read() or _NO_MARKS
        if time < reached:
            yield _tagged("late", _ITEMS.decode(encoded), time, (start, end))
            return
        waiting.add(element[1])
        if due is None or _whole_milliseconds(time) < due:
            marks.write((reached, _set_timer(timer, time)))

    @userstate.on_timer(DUE)  # type: ignore[untyped-decorator]
    def advance(
        self,
        fired: Any = beam.DoFn.TimestampParam,
        waiting: Any = _WAITING,
        opened: Any = _OPEN,
        marks: Any = _MARKS,
        timer: Any = _DUE,
    ) -> Iterator[Any]:
        until = _whole_milliseconds(fired.micros) + 1000
        reached, _ = marks.read() or _NO_MARKS
        stored = opened.read()
        windows: _Open = pickle.loads(stored) if stored else {}
        items: list[_Waiting] = list(waiting.read())
        for output in self._process_in_order((item for item in items if item[0] < until), windows, until):
            _, time, _, end = output.value
            reached = max(reached, end if output.tag == "results" else time)
            yield output

        items = [item for item in items if item[0] >= until]
        waiting.clear()
        for item in items:
            waiting.add(item)
        if windows:
            opened.write(pickle.dumps(windows))
        else:
            opened.clear()
        marks.write((reached, _set_timer(timer, _next_due(items, windows)) if items or windows else None))


def _next_due(items: list[_Waiting], windows: _Open) -> int:
    """The time for which to set the timer.

    A firing shows only that the watermark has passed the timer, and it reads every waiting item. So the timer
    is set for the median item, which clears a backlog in a logarithmic number of firings. The timer also
    holds back the output watermark, so it is never set past the end of a window that still has output to
    come.
    """
    times = [end - 1 for _, end in windows] + [end - 1 for _, _, end, _ in items]
    if items:
        times.append(statistics.median_low(item[0] for item in items))
    return min(times)


def _set_timer(timer: Any, time: int) -> int:
    timer.set(Timestamp(micros=_whole_milliseconds(time)))
    return _whole_milliseconds(time)


def _whole_milliseconds(micros: int) -> int:
    """Rounds down, since runners keep timers to the millisecond."""
    return micros - micros % 1000


def _tagged(name: str, value: Any, time: int, window: _Window) -> Any:
    return beam.pvalue.TaggedOutput(name, (value, time, *window))


class _Rewindow(beam.DoFn):
    def process(self, element: Any) -> Iterator[Any]:
        value, time, start, end = element
        yield WindowedValue(value, Timestamp(micros=time), [interval(start, end)])
