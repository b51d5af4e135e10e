import random

import numpy as np
import pytest

from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.packs import LiveRouting, unpack
from beamsketch._engine.panes import OpenWindows
from beamsketch._engine.partials import Partials
from beamsketch._engine.schedule import END_OF_TIME, SECOND, Schedule
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import parse_windows
from beamsketch._rows.rows import Rows
from tests import exact

METRICS = parse_metrics([{"kind": "f2", "column": "user"}])


def partials_of(summary, rows):
    columns = {name: [row[name] for row in rows] for name in ("site", "user")}
    builder = Partials(summary, strict=False, routing=LiveRouting(1))
    times = np.array([int(row["at"].timestamp()) * SECOND for row in rows])
    packs = [*builder.add(Rows(len(rows), columns, times)), *builder.finish()]
    return [partial for _, data in packs for partial in unpack(data)[1]]


@pytest.mark.parametrize(
    ("windows", "assign"),
    [
        (parse_windows(), exact.whole),
        (parse_windows("5m"), exact.periodic(300)),
        (parse_windows("5m", "2m"), exact.periodic(300, 120)),
        (parse_windows(session_gap="50s"), exact.sessions(50)),
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_the_last_panes_are_the_batch_answer_through_disorder_and_restarts(windows, assign, seed):
    rng = random.Random(seed)
    rows = exact.visits(rng, 300)
    rows.sort(key=lambda row: row["at"].timestamp() + rng.uniform(0, 400))
    summary, schedule = Summary(METRICS, ("site",), windows), Schedule(windows, lateness=401 * SECOND)
    state, watermark, panes = OpenWindows(schedule), 0, []
    for at in range(0, len(rows), 7):
        late, too_late = state.absorb(partials_of(summary, rows[at : at + 7]), watermark)
        assert too_late == 0
        watermark = max(watermark, *(int(row["at"].timestamp()) * SECOND for row in rows[at : at + 7]))
        panes += [*late, *state.advance(watermark), *(state.early() if rng.random() < 0.3 else ())]
        state = OpenWindows.from_bytes(state.to_bytes(), schedule)
    panes += state.advance(END_OF_TIME)
    assert not state
    assert state.to_bytes() == OpenWindows(schedule).to_bytes()

    latest = {}
    for pane in panes:
        start, end = pane.start or 0, pane.end or 0
        within = [held for held in latest if held[0] == pane.key and start <= held[1] and held[2] <= end]
        assert pane.pane == max((latest.pop(held).pane + 1 for held in within), default=0)
        latest[pane.key, start, end] = pane
    assert {pane.timing for pane in panes} >= {"early", "on_time"}
    assert all(pane.timing != "early" for pane in latest.values())
    results = [
        {"window_start": pane.start and pane.start // SECOND, "window_end": pane.end and pane.end // SECOND}
        | {
            "site": pane.key[0],
            "metric": "f2",
            "column": "user",
            "count": sketch.count,
            "nulls": sketch.nulls,
        }
        | {**vars(sketch.estimate()), "estimate": sketch.estimate().value}
        for pane in latest.values()
        for sketch in pane.sketches
    ]
    exact.check(results, rows, [{"kind": "f2", "column": "user"}], ["site"], assign)


def test_a_windows_state_does_not_grow_with_its_bundles():
    summary = Summary(METRICS, ("site",), parse_windows("1d"))
    state, rng, sizes = OpenWindows(Schedule(summary.windows)), random.Random(0), []
    for _ in range(200):
        state.absorb(partials_of(summary, exact.visits(rng, 50)))
        sizes.append(len(state.to_bytes()))
    assert sizes[-1] < 1.2 * sizes[19]
