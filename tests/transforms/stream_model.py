"""Random stories of a stream, a plain model of the panes that they give, and the same from the stateful step.

A story is a list of events: ["rows", the source's watermark, [[site, time, user]...]], ["watermark", time]
for the runner's, which may lag behind the source's, and ["clock"] for an early firing. Times are seconds.
A pane is (start, end, site, number, timing, rows, distinct users).
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from beamsketch._engine.description import Description
from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.schedule import Schedule
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.stream_format import packs_by_shard
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import parse_windows
from beamsketch._rows.zones import SECOND
from beamsketch.transforms.live import _KeepWindows, fingerprint
from tests import exact
from tests._engine.driving import encoded, partial_states
from tests.timelines import USERS
from tests.transforms.fake_runner import FakeRunner

END = 9 * 10**12


@dataclass(frozen=True)
class Job:
    size: int | None = None
    every: int | None = None
    gap: int | None = None
    lateness: int = 0

    def summary(self, metrics=USERS):
        lengths = (length and f"{length}s" for length in (self.size, self.every, self.gap))
        return Summary(parse_metrics(metrics), ("site",), parse_windows(*lengths))

    def runner(self, savepoint=None, metrics=USERS):
        summary = self.summary(metrics)
        description = Description(("site",), {each.label: each.empty for each in summary.metrics}, None, None)
        schedule = Schedule(summary.windows, early=SECOND, lateness=self.lateness * SECOND)
        return FakeRunner(_KeepWindows(fingerprint(summary, 1), description, schedule, True), savepoint)

    def packs(self, sites, times, users, metrics=USERS):
        rows = encoded({"site": sites, "user": users}, np.array(times) * SECOND)
        partials = partial_states(self.summary(metrics), [rows], is_stream=True)
        return [pack for states in partials for pack in packs_by_shard(states, SeenTypes({}, {0}), 1)]


JOBS = {
    "global": Job(),
    "fixed": Job(size=10),
    "fixed-late": Job(size=10, lateness=25),
    "sliding": Job(size=25, every=10),
    "sliding-late": Job(size=25, every=10, lateness=25),
    "long-sliding": Job(size=66, every=2),
    "long-sliding-late": Job(size=51, every=6, lateness=15),
    "sessions": Job(gap=8),
    "sessions-late": Job(gap=8, lateness=15),
}


def random_story(rng, batches=20, sites=12, rows=15):
    story, now, watermark = [], 1000, 0
    for _ in range(batches):
        now += rng.choice([0, 2, 5, 9, 9, 9, 70])
        delays = [rng.choice([0, 0, 0, 10, 40]) for _ in range(rng.randint(1, rows))]
        times = [now + rng.randint(-delay, 12) for delay in delays]
        story.append(["rows", now, [[f"s{rng.randrange(sites)}", at, rng.randrange(30)] for at in times]])
        if rng.random() < 0.6:
            watermark = max(watermark, now - rng.choice([0, 0, 12]))
            story.append(["watermark", watermark])
        if rng.random() < 0.3:
            story.append(["clock"])
    return [*story, ["watermark", END]]


def play(job, runner, event):
    """The panes of one event, sorted."""
    if event[0] == "rows":
        packs = job.packs(*map(list, zip(*event[2], strict=True)))
        fired = [each for pack in packs for each in runner.process(pack, event[1] * SECOND)]
    else:
        fired = runner.advance_clock() if event[0] == "clock" else runner.advance_watermark(event[1] * SECOND)
    return sorted(
        (
            *(exact.seconds(row[edge]) or 0 for edge in ("window_start", "window_end")),
            *(row[name] for name in ("site", "pane", "timing", "count", "estimate")),
        )
        for windows in fired
        for batch in windows.to_batches("results", {})
        for row in batch.to_pylist()
    )


@dataclass
class _Window:
    panes: int = 0
    closed: bool = False
    fresh: bool = True


class Model:
    """Keeps every row, and a Python object for every window."""

    def __init__(self, job):
        self.job = job
        self.rows, self.windows, self.counters = [], {}, Counter()

    def play(self, event):
        if event[0] == "rows":
            touched = (self._take_sessions if self.job.gap else self._take)(*event[1:])
            due = {span: "late" for span in touched if span in self.windows and self.windows[span].closed}
        elif event[0] == "clock":
            due = {
                span: "early" for span, window in self.windows.items() if window.fresh and not window.closed
            }
        else:
            due = {
                span: "on_time"
                for span, window in self.windows.items()
                if span[1] <= event[1] and not window.closed
            }
        panes = sorted(self._fire(span, timing) for span, timing in due.items())
        if event[0] == "watermark":
            self.windows = {
                span: window for span, window in self.windows.items() if self._is_live(span[1], event[1])
            }
        return panes

    def _is_live(self, end, watermark):
        return end + self.job.lateness > watermark

    def _fire(self, span, timing):
        (start, end, site), window = span, self.windows[span]
        users = [user for own, at, user in self.rows if own == site and start <= at < end]
        window.panes, window.fresh, window.closed = window.panes + 1, False, timing != "early"
        return int(start), end % END, site, window.panes - 1, timing, len(users), len(set(users))

    def _take(self, watermark, rows):
        size, every, touched = self.job.size, self.job.every or self.job.size, set()
        for site, at, user in rows:
            starts = range(at - at % every, at - size, -every) if size else [0]
            spans = [(start, start + (size or END), site) for start in starts]
            live = [span for span in spans if self._is_live(span[1], watermark)]
            if spans[-1][1] <= watermark:
                self.counters["rows_late" if live else "rows_too_late"] += 1
            self.rows += [(site, at, user)] * bool(live)
            for span in live:
                self.windows.setdefault(span, _Window(closed=span[1] <= watermark))
            for span in self.windows.keys() & spans if live else ():
                self.windows[span].fresh = True
            touched.update(live)
        return touched

    def _take_sessions(self, watermark, rows):
        gap, chains, touched = self.job.gap, [], set()
        for site, at, user in sorted(rows):
            if not chains or chains[-1][0][0] != site or at >= chains[-1][-1][1] + gap:
                chains.append([])
            chains[-1].append((site, at, user))
        # Those that are too late by themselves come last, to find all the sessions that they may fall in.
        for chain in sorted(chains, key=lambda chain: -chain[-1][1]):
            site, start, end = chain[0][0], chain[0][1], chain[-1][1] + gap
            if self._is_live(end, watermark):
                start = max(start, watermark - self.job.lateness - gap + 0.001)
            elif not any(own == site and first <= start < last for first, last, own in self.windows):
                self.counters["rows_too_late"] += len(chain)
                continue
            self.counters["rows_late"] += len(chain) * (end <= watermark)
            self.rows += [(site, max(at, start), user) for _, at, user in chain]
            joined = [span for span in self.windows if span[2] == site and span[0] < end and start < span[1]]
            earlier = [self.windows.pop(span) for span in joined]
            span = (
                min([start, *(span[0] for span in joined)]),
                max([end, *(span[1] for span in joined)]),
                site,
            )
            closed = end <= watermark and all(window.closed for window in earlier)
            self.windows[span] = _Window(max((window.panes for window in earlier), default=0), closed)
            touched.add(span)
        return touched
