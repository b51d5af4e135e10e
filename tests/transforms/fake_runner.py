"""Drives a stateful DoFn as a portable runner does, and records what it reads and writes.

State goes through the worker's own classes, down to the bytes of each bag. It imports nothing of
beamsketch, so it can drive the DoFn of an earlier release too.
"""

import inspect
from collections import Counter, defaultdict
from types import SimpleNamespace

import apache_beam as beam
from apache_beam.runners.worker import bundle_processor
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import Timestamp


class FakeRunner:
    """Runs one key. A bundle lasts until `commit`."""

    def __init__(self, fn, savepoint=None):
        self.fn = fn
        self.bags = defaultdict(list)
        self.timers = {}
        self.bytes_read, self.bytes_written, self.largest_bag = Counter(), Counter(), 0
        if savepoint:
            self.bags.update({name: list(map(bytes.fromhex, bag)) for name, bag in savepoint["bags"].items()})
            self.timers = {(name, tag): time for name, tag, time in savepoint["timers"]}
        self._callbacks = {spec.name: spec for spec in userstate.get_dofn_specs(fn)[1]}
        self._states = {}
        fn.start_bundle()

    def savepoint(self):
        self.commit()
        return {
            "bags": {name: [value.hex() for value in bag] for name, bag in sorted(self.bags.items()) if bag},
            "timers": sorted([*timer, time] for timer, time in self.timers.items()),
        }

    def process(self, element, stamp):
        return self._call(self.fn.process, [element], Timestamp(micros=stamp))

    def advance_watermark(self, watermark):
        return self._fire(TimeDomain.WATERMARK, watermark)

    def advance_clock(self):
        return self._fire(TimeDomain.REAL_TIME, float("inf"))

    def commit(self):
        self.fn.finish_bundle()
        for state in self._states.values():
            state.commit()
        self._states = {}
        self.fn.start_bundle()

    def _fire(self, domain, now):
        for (name, tag), time in sorted(self.timers.items(), key=lambda timer: timer[1]):
            if self._callbacks[name].time_domain == domain and time < now:
                del self.timers[name, tag]
                yield from self._call(
                    getattr(self.fn, self._callbacks[name]._attached_callback.__name__), [], tag
                )

    def _call(self, method, arguments, stamp_or_tag):
        for parameter in list(inspect.signature(method).parameters.values())[len(arguments) :]:
            if isinstance(parameter.default, beam.DoFn.StateParam):
                arguments.append(self._state(parameter.default.state_spec))
            elif isinstance(parameter.default, beam.DoFn.TimerParam):
                arguments.append(self._timer(parameter.default.timer_spec.name))
            else:
                arguments.append(stamp_or_tag)
        return method(*arguments)

    def _timer(self, name):
        def set_timer(time, dynamic_timer_tag=""):
            self.timers[name, dynamic_timer_tag] = time.micros

        return SimpleNamespace(set=set_timer)

    def _state(self, spec):
        if spec.name not in self._states:
            state = bundle_processor.SynchronousBagRuntimeState(self, spec.name, spec.coder)
            if isinstance(spec, userstate.ReadModifyWriteStateSpec):
                state = bundle_processor.ReadModifyWriteRuntimeState(state)
            self._states[spec.name] = state
        return self._states[spec.name]

    # The worker's state handler.

    def blocking_get(self, name, coder):
        self.bytes_read[name] += sum(map(len, self.bags[name]))
        return list(map(coder.decode, self.bags[name]))

    def extend(self, name, coder, values):
        encoded = list(map(coder.encode, values))
        self.bags[name] += encoded
        self.bytes_written[name] += sum(map(len, encoded))
        self.largest_bag = max(self.largest_bag, sum(map(len, self.bags[name])))

    def clear(self, name):
        self.bags[name] = []
