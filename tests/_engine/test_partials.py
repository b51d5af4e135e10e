"""The path from rows to windows, without Beam, under limits so small that the tests see each one reached."""

import random

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._engine import assembly, partials, result_batches, shards
from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.states import GroupStates
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import parse_windows
from beamsketch.sketches import DistinctCount
from tests import exact
from tests._engine.driving import encoded, partial_states, result_rows, shuffled, visits
from tests.exact import ALL_FOUR

USERS = parse_metrics(ALL_FOUR[:1])
WINDOWS = [
    (parse_windows(), exact.whole),
    (parse_windows("7m"), exact.periodic(420)),
    (parse_windows("20m", "1m"), exact.periodic(1200, 60)),
    (parse_windows("25s", "10s"), exact.periodic(25, 10)),
    (parse_windows("3m", "1m"), exact.periodic(180, 60)),
    (parse_windows(session_gap="90s"), exact.sessions(90)),
]


def limit(monkeypatch, module, **limits):
    for name, value in limits.items():
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize(("windows", "assign"), WINDOWS)
@pytest.mark.parametrize("by", [(), ("site",), ("site", "n")])
@pytest.mark.parametrize("limits", ["usual", "tight", "tight, in time order", "tight, hashed"])
def test_any_batching_gives_the_exact_answer(windows, assign, by, limits, monkeypatch):
    rng = random.Random(len(by))
    rows = exact.visits(rng, 300, span=12_000)
    if "order" in limits:
        rows.sort(key=lambda row: row["at"])
    if "tight" in limits:
        limit(monkeypatch, partials, LEAST_ROWS=1, BUFFER_BYTES=1, LEAST_HELD_BYTES=1, MOST_HELD_BYTES=500)
        limit(monkeypatch, shards, LEAST_SHARED_BYTES=1, SHARD_BYTES=4000)
        limit(monkeypatch, assembly, CHUNK_BYTES=20_000)
        limit(monkeypatch, result_batches, _BATCH_GROUPS=20)
    encodings = [list, pa.array, lambda cells: pa.array(cells).dictionary_encode()]
    batches = [
        visits(rows[at : at + 20], rng.choice(encodings), weighted=True) for at in range(0, len(rows), 20)
    ]
    summary = Summary(parse_metrics(ALL_FOUR), by, windows)
    sent = partial_states(summary, batches, workers=3)
    plan, complete = shuffled(sent, windows, hashed="hashed" in limits)
    if "tight" in limits:
        assert len(sent) > 3, "workers send states before they finish"
        assert plan.shards >= 3
    else:
        assert len(sent) == 3
    results = [row for states in complete for row in result_rows(summary, states)]
    exact.check(results, rows, ALL_FOUR, by, assign, "n")


def test_many_small_groups_beside_large_ones_equal_a_sketch_each(monkeypatch):
    limit(monkeypatch, partials, LEAST_ROWS=1, ROWS_PER_GROUP=1)
    rng = np.random.default_rng(0)
    sites, users = rng.zipf(1.3, 60_000) % 3000, rng.integers(0, 5000, 60_000)
    users = pa.array(users, mask=users % 7 == 0)
    summary = Summary(parse_metrics([{**ALL_FOUR[0], "precision": 11}]), ("site",), parse_windows())
    halves = [
        encoded({"site": pa.array(sites[half]), "user": users[half]})
        for half in (slice(30_000), slice(30_000, None))
    ]
    (states,) = partial_states(summary, halves)
    held = dict(
        zip(states.groups.keys[0].decode(), states.tables["distinct", "user"].sketches(), strict=True)
    )
    assert set(held) == set(sites)
    assert {sketch.estimate().exact for sketch in held.values()} == {True, False}
    for site, sketch in held.items():
        alone = DistinctCount(11)
        alone.update(users.filter(sites == site))
        assert sketch.to_bytes() == alone.to_bytes()


def most_bytes_held(summary, batches):
    """Also gives how many bytes were sent on."""
    builder, most, sent = partials.Partials(summary), 0, 0
    for rows in batches:
        sent += sum(states.nbytes for states in builder.add(rows))
        most = max(most, builder._buffer.nbytes + sum(states.nbytes for states in builder._held._held))
    return most, sent + sum(states.nbytes for states in builder.finish())


def test_windows_that_are_over_are_sent_on_and_not_held(monkeypatch):
    limit(monkeypatch, partials, LEAST_ROWS=1000, LEAST_HELD_BYTES=1 << 20)
    numbers = np.arange(1_200_000).reshape(-1, 20_000)
    batches = (encoded({"user": pa.array(some)}, some * 500) for some in numbers)
    most, sent = most_bytes_held(Summary(USERS, (), parse_windows("1s")), batches)
    assert sent > 600 * 16_000
    assert most < 1 << 20


@pytest.mark.parametrize("keys", [2000, 10**9], ids=["keys that recur", "keys that do not"])
def test_memory_stays_within_its_limits(keys, monkeypatch):
    limit(
        monkeypatch,
        partials,
        LEAST_ROWS=1000,
        BUFFER_BYTES=100_000,
        LEAST_HELD_BYTES=200_000,
        MOST_HELD_BYTES=1 << 20,
    )
    numbers = np.arange(400_000).reshape(-1, 2000)
    batches = (encoded({"site": pa.array(some % keys), "user": pa.array(some)}) for some in numbers)
    most, sent = most_bytes_held(Summary(USERS, ("site",), parse_windows()), batches)
    assert sent > 3 << 20
    assert 150_000 < most < (1 << 20) + 100_000


def test_what_is_shuffled_follows_the_groups_and_not_the_rows():
    def sent(size):
        numbers = np.arange(size).reshape(-1, 150_000)
        batches = [encoded({"user": pa.array(some), "site": pa.array(some % 3)}) for some in numbers]
        return sum(
            states.nbytes for states in partial_states(Summary(USERS, ("site",), parse_windows()), batches)
        )

    assert sent(3_000_000) == sent(300_000) < 3 * 17_000


def test_the_order_in_which_partials_arrive_does_not_change_a_result(monkeypatch):
    limit(monkeypatch, partials, LEAST_ROWS=1)
    summary = Summary(
        parse_metrics([{"kind": "top", "column": "user", "k": 3, "capacity": 5}]), (), parse_windows()
    )
    rng = np.random.default_rng(0)
    sent = partial_states(
        summary, [encoded({"user": pa.array(rng.integers(0, 12, 50))}) for _ in range(8)], workers=8
    )
    answers = set()
    for seed in range(10):
        (states,) = shuffled(random.Random(seed).sample(sent, len(sent)), summary.windows)[1]
        answers.add(repr(result_rows(summary, states)))
    assert len(answers) == 1
    assert "'exact': False" in answers.pop()


def test_a_million_keys():
    keys = np.random.default_rng(0).permutation(3_000_000) // 3 * 1_000_003
    batches = [
        encoded({"site": pa.array(some), "user": pa.array(some % 2)}) for some in keys.reshape(-1, 250_000)
    ]
    summary = Summary(parse_metrics([{"kind": "count", "column": "user"}]), ("site",), parse_windows())
    plan, complete = shuffled(partial_states(summary, batches, workers=2), summary.windows)
    assert plan.shards >= 4
    found = np.concatenate([states.groups.keys[0].data.view(np.int64) for states in complete])
    assert np.array_equal(np.sort(found), np.arange(1_000_000) * 1_000_003)
    assert all((states.tables["count", "user"].answers().value == 3).all() for states in complete)


@pytest.mark.parametrize(("windows", "assign"), WINDOWS[1:])
def test_parts_in_time_order_merge_only_at_their_edges(windows, assign, monkeypatch):
    limit(monkeypatch, partials, LEAST_ROWS=1, BUFFER_BYTES=1, LEAST_HELD_BYTES=1, MOST_HELD_BYTES=1)
    rows = sorted(exact.visits(random.Random(1), 1200, span=24_000), key=lambda row: row["at"])
    summary = Summary(parse_metrics(ALL_FOUR), ("site",), windows)
    # The batches overlap by a row, so that neighbours share a group under any windows.
    parts = [rows[at : at + 301] for at in range(0, len(rows), 300)]
    sent = partial_states(summary, [visits(part, weighted=True) for part in parts], is_shuffle_free=True)
    combined, combine = [], GroupStates.combine
    monkeypatch.setattr(GroupStates, "combine", lambda own, by: combined.append(len(own)) or combine(own, by))
    _, complete = shuffled(sent, windows)
    assert 0 < sum(combined) < sum(map(len, sent)) / 2
    results = [row for states in complete for row in result_rows(summary, states)]
    exact.check(results, [row for part in parts for row in part], ALL_FOUR, ("site",), assign, "n")
