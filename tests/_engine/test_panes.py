import random

import pytest

from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.panes import NO_WINDOWS, OpenWindows
from beamsketch._engine.schedule import END_OF_TIME, SECOND, Schedule
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.stream_format import packs_by_shard, read_pack
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import parse_windows
from beamsketch._errors import DataError
from tests import exact
from tests._engine.driving import partial_states, result_rows, visits

F2 = [{"kind": "f2", "column": "user"}]


def open_windows(schedule, stored=NO_WINDOWS):
    return OpenWindows(schedule, [("f2", "user")], 1, stored)


def arrivals(summary, rows):
    (states,) = partial_states(summary, [visits(rows)], is_stream=True)
    ((_, pack),) = packs_by_shard(states, SeenTypes(), 1)
    return read_pack(pack, 1).states


@pytest.mark.parametrize(
    ("windows", "assign"),
    [
        (parse_windows(), exact.whole),
        (parse_windows("5m"), exact.periodic(300)),
        (parse_windows("5m", "2m"), exact.periodic(300, 120)),
        (parse_windows("10m", "1m"), exact.periodic(600, 60)),
        (parse_windows(session_gap="50s"), exact.sessions(50)),
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_the_last_panes_are_the_batch_answer_through_disorder_and_restarts(windows, assign, seed):
    rng = random.Random(seed)
    rows = exact.visits(rng, 300)
    rows.sort(key=lambda row: row["at"].timestamp() + rng.uniform(0, 400))
    summary, schedule = (
        Summary(parse_metrics(F2), ("site",), windows),
        Schedule(windows, lateness=401 * SECOND),
    )
    state, watermark, fired = open_windows(schedule), 0, []
    for at in range(0, len(rows), 7):
        late, too_late = state.absorb(arrivals(summary, rows[at : at + 7]), watermark)
        assert too_late == 0
        watermark = max(watermark, *(int(row["at"].timestamp()) * SECOND for row in rows[at : at + 7]))
        fired += [*late, *state.advance(watermark), *(state.early() if rng.random() < 0.3 else ())]
        state = open_windows(schedule, state.to_bytes())
    fired += state.advance(END_OF_TIME)
    assert not state
    assert state.to_bytes() == NO_WINDOWS

    panes = [row for some in fired for row in result_rows(summary, some.states, some.numbers, some.timing)]
    latest = {}
    for pane in panes:
        start, end = (exact.seconds(pane[edge]) or 0 for edge in ("window_start", "window_end"))
        within = [held for held in latest if held[0] == pane["site"] and start <= held[1] and held[2] <= end]
        assert pane["pane"] == max((latest.pop(held)["pane"] + 1 for held in within), default=0)
        latest[pane["site"], start, end] = pane
    assert {pane["timing"] for pane in panes} >= {"early", "on_time"}
    assert all(pane["timing"] != "early" for pane in latest.values())
    exact.check(latest.values(), rows, F2, ["site"], assign)


def test_a_windows_state_does_not_grow_with_its_bundles():
    summary = Summary(parse_metrics(F2), ("site",), parse_windows("1d"))
    state, rng, sizes = open_windows(Schedule(summary.windows)), random.Random(0), []
    for _ in range(200):
        state.absorb(arrivals(summary, exact.visits(rng, 50)))
        sizes.append(len(state.to_bytes()))
    assert sizes[-1] < 1.2 * sizes[19]


def test_state_that_is_cut_short_is_refused_or_has_lost_only_whole_records():
    summary = Summary(parse_metrics(F2), ("site",), parse_windows("1d"))
    state = open_windows(Schedule(summary.windows))
    state.absorb(arrivals(summary, exact.visits(random.Random(0), 8)))
    stored, opened = state.to_bytes(), 0
    for size in range(len(stored)):
        try:
            open_windows(Schedule(summary.windows), stored[:size])
            opened += 1
        except (DataError, ValueError):
            pass
    assert opened == len(state.advance(END_OF_TIME)[0].states)
