"""What the stateful step keeps, reads and writes, on a runner that can be looked into."""

import json
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from beamsketch._engine import pages, sliding_panes
from beamsketch._engine.states import GroupStates
from beamsketch._engine.windows import parse_windows
from beamsketch._errors import DataError
from beamsketch._rows.zones import SECOND
from beamsketch.transforms import live
from tests._engine.driving import encoded, partial_states, shuffled
from tests.transforms.stream_model import END, JOBS, Job, Model, play, random_story

GOLDEN = Path(__file__).parents[1] / "golden"


@pytest.fixture
def tiny_pages(monkeypatch):
    """A few groups fill a page, and the bags run out."""
    sizes = {
        "PAGE_BYTES": 800,
        "MOST_BAG_BYTES": 1500,
        "LEAST_PAGE_BYTES": 300,
        "_HEADER_BYTES": 10,
        "BAGS": 16,
    }
    for name, size in sizes.items():
        monkeypatch.setattr(pages, name, size)
    monkeypatch.setattr(sliding_panes, "BYTES_AT_ONCE", 30_000)
    monkeypatch.setattr(live, "MOST_UNSENT_BYTES", 3000)


def send(job, runner, sites, times, watermark=0):
    for pack in job.packs(sites, times, list(range(len(sites)))):
        assert not list(runner.process(pack, watermark * SECOND))


def long_keys(rng, count, size=2000):
    """They take room, and compression cannot hide it."""
    return [rng.randbytes(size) for _ in range(count)]


def comparable(states):
    groups, (table,) = states.groups, states.tables.values()
    return zip(
        groups.starts, groups.ends, groups.keys[0].decode(), table.to_stored().to_pylist(), strict=True
    )


def in_pages(counts):
    return sum(size for name, size in counts.items() if name.startswith("page"))


def stored_bytes(runner):
    runner.commit()
    return in_pages({name: sum(map(len, bag)) for name, bag in runner.bags.items()})


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize(("seed", "is_tiny"), [(0, False), (1, True), (2, True)])
def test_every_pane_is_the_models_through_disorder_and_restarts(name, seed, is_tiny, request, monkeypatch):
    if is_tiny:
        request.getfixturevalue("tiny_pages")
    job, rng = JOBS[name], random.Random(seed)
    runner, model = job.runner(), Model(job)
    counted, close = model.counters.copy(), live._KeepWindows._close
    monkeypatch.setattr(
        live._KeepWindows,
        "_close",
        lambda fn, shard, states: (counted.update(shard.counters), close(fn, shard, states)),
    )
    for event in random_story(rng, batches=14):
        assert play(job, runner, event) == model.play(event), event
        if rng.random() < 0.3:
            runner = job.runner(runner.savepoint())
    assert counted == model.counters
    assert list(runner.savepoint()["bags"]) == ["ledger"]


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("path", sorted(GOLDEN.glob("savepoint-v*/state*.json")), ids=lambda path: path.stem)
def test_the_state_of_each_release_goes_on_with_nothing_lost_or_counted_twice(path, name):
    golden = json.loads(path.read_text())[name]
    job = Job(**golden["job"])
    runner, model = job.runner(golden["savepoint"]), Model(job)
    for event in golden["before"]:
        model.play(event)
    for event in [["clock"], *golden["after"]]:
        assert play(job, runner, event) == model.play(event), event
        runner.commit()
    assert list(runner.savepoint()["bags"]) == ["ledger"]


def test_the_first_golden_savepoint_goes_on():
    golden, job = json.loads((GOLDEN / "v1" / "savepoint.json").read_text()), Job(size=120, every=60)
    bags = {
        "ledger": [golden["ledger"].encode().hex()],
        "merged": [golden["merged"]],
        "inbox": [golden["inbox"]],
    }
    runner = job.runner(
        {
            "bags": bags,
            "timers": [["ts-alarm", "180000000", 179_999_000], ["ts-alarm", "240000000", 239_999_000]],
        }
    )
    assert play(job, runner, ["watermark", END]) == [
        (60, 180, "a", 1, "on_time", 3, 3),
        (120, 240, "a", 0, "on_time", 1, 1),
    ]


def test_state_from_a_later_release_or_another_job_is_refused():
    job = Job(size=10)
    runner = job.runner()
    send(job, runner, ["a"], [5])
    savepoint = runner.savepoint()
    with pytest.raises(DataError, match="other metrics, keys, windows or shards"):
        play(job, Job(size=20).runner(savepoint), ["watermark", END])
    savepoint["bags"]["ledger"] = [b'{"version": 3}'.hex()]
    with pytest.raises(DataError, match="newer release"):
        play(job, job.runner(savepoint), ["watermark", END])


def test_a_page_that_is_cut_short_is_refused():
    job = Job(size=10)
    runner = job.runner()
    send(job, runner, ["a", "b"], [5, 6])
    savepoint = runner.savepoint()
    (page,) = savepoint["bags"]["page0"]
    for size in range(0, len(page) - 16, 146):  # Its last 8 bytes only mark the end.
        savepoint["bags"]["page0"] = [page[:size]]
        with pytest.raises(DataError, match="damaged"):
            play(job, job.runner(savepoint), ["watermark", END])


@pytest.mark.parametrize(
    "job", [Job(), Job(size=10, lateness=5), Job(gap=100), Job(size=80, every=10)], ids=str
)
def test_no_bag_exceeds_16_mb_and_a_bundle_holds_back_few_writes(job, monkeypatch):
    monkeypatch.setattr(live, "MOST_UNSENT_BYTES", 10_000_000)
    runner, keys = job.runner(), long_keys(random.Random(0), 2000, 20_000)
    for first in [*range(0, 2000, 200), *range(0, 1000, 200)]:
        send(job, runner, keys[first : first + 200], [5] * 200)
    sent_within_the_bundle = in_pages({name: sum(map(len, bag)) for name, bag in runner.bags.items()})
    assert 40e6 < stored_bytes(runner) < sent_within_the_bundle + 11e6
    first_end = job.gap + 5 if job.gap else 10 if job.size else END
    assert sum(len(fired.states) for fired in runner.advance_watermark(first_end * SECOND)) == 2000
    runner.commit()
    assert runner.largest_bag <= 16_000_000


@pytest.mark.parametrize("lateness", [0, 1000])
def test_firing_a_window_reads_and_writes_only_its_own_state(lateness):
    job, rng = Job(size=10, lateness=lateness), random.Random(0)
    runner = job.runner()
    for _ in range(4):
        send(job, runner, long_keys(rng, 500), [rng.randrange(200) for _ in range(500)])
    one_window = stored_bytes(runner) / 20
    for end in (10, 20, 30):
        runner.bytes_read.clear(), runner.bytes_written.clear()
        assert len(list(runner.advance_watermark(end * SECOND))) == 1
        runner.commit()
        assert 0 < runner.bytes_read.total() < 1.5 * one_window
        assert in_pages(runner.bytes_written) <= (1.5 * one_window if lateness else 0)


def test_more_windows_than_bags_share_them():
    job, rng = Job(size=1), random.Random(0)
    runner = job.runner()
    for first in range(0, 300, 10):
        send(job, runner, long_keys(rng, 10, 130_000), list(range(first, first + 10)))
    assert stored_bytes(runner) > 39e6
    assert runner.largest_bag < 4e6
    assert [len(fired.states) for fired in runner.advance_watermark(END * SECOND)] == [1] * 300


def test_a_sliding_window_closes_in_a_few_merges_however_many_pieces_it_has(monkeypatch):
    job, sites, merged = Job(size=64, every=1), [f"s{number}" for number in range(5)], []
    runner, combine = job.runner(), GroupStates.combine
    monkeypatch.setattr(
        GroupStates,
        "combine",
        lambda states, grouping: merged.append(len(states)) or combine(states, grouping),
    )
    for second in range(128):
        if second == 64:
            merged.clear()
        send(job, runner, sites, [second] * 5, second)
        panes = play(job, runner, ["watermark", second + 1])
        assert [pane[5] for pane in panes] == [min(second + 1, 64)] * 5
    assert 5 < sum(merged) / (64 * 5) < 16


def test_a_windows_state_does_not_grow_with_its_bundles():
    job, rng, sizes = Job(size=86_400), np.random.default_rng(0), []
    runner = job.runner()
    for _ in range(150):
        for pack in job.packs(rng.integers(0, 3, 3000), [0] * 3000, rng.integers(0, 10**9, 3000)):
            list(runner.process(pack, 0))
        sizes.append(stored_bytes(runner))
    assert max(sizes[100:]) < 1.2 * max(sizes[:50])


def test_a_shard_that_outgrows_its_bags_says_so_and_loses_nothing(tiny_pages, caplog):
    job = Job(size=10)
    runner = job.runner()
    for first in range(0, 400, 40):
        send(job, runner, list(range(first, first + 40)), [5] * 40)
    assert caplog.text.count("too few shards") == 1
    assert [pane[2] for pane in play(job, runner, ["watermark", 10])] == list(range(400))


@pytest.mark.parametrize("lengths", [("12mo", "1mo"), ("9d", "1d"), ("61h", "7h")], ids=str)
def test_sliding_windows_of_the_calendar_and_of_far_years_equal_the_batch_answer(lengths, monkeypatch):
    job, rng = Job(), random.Random(0)
    summary = replace(job.summary(), windows=parse_windows(*lengths, timezone="Europe/Berlin"))
    monkeypatch.setattr(Job, "summary", lambda *_: summary)
    span = 86_400 * (500 if "mo" in lengths[0] else 12)
    times = [-62_135_500_000, *(1_711_000_000 + rng.randrange(span) for _ in range(40)), 253_402_200_000]
    sites, runner = [rng.choice("ab") for _ in times], job.runner()
    send(job, runner, sites, times, -(10**11))
    streamed = [row for fired in runner.advance_watermark(END * SECOND) for row in comparable(fired.states)]
    rows = encoded({"site": sites, "user": list(range(len(times)))}, np.array(times) * SECOND)
    _, batch = shuffled(partial_states(summary, [rows]), summary.windows)
    assert sorted(streamed) == sorted(row for states in batch for row in comparable(states))
