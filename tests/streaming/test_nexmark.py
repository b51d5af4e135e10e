"""The jobs in configs/nexmark, from a real broker on Prism, against answers computed in plain Python."""

import datetime as dt
import random
import sqlite3
from collections import Counter, defaultdict
from contextlib import closing

import pytest

from tests.streaming.engines import CHECKOUT

DAY = 86_400
MIDNIGHT = 19_000 * DAY
BANDS = {"": (0, 10**9), "cheap_": (0, 10**4), "middling_": (10**4, 10**6), "dear_": (10**6, 10**9)}


def make_bids():
    """Two minutes of them, round a midnight. Popular auctions change as time goes on."""
    rng = random.Random(0)
    return [
        {
            "date_time": MIDNIGHT - 60 + number * 0.0625,
            "auction": 1000 + number // 200 + int(rng.expovariate(0.4)),
            "bidder": rng.randrange(150),
            "price": int(10 ** rng.uniform(2, 8)),
            "channel": rng.choice(["web", "app", "partner"]),
        }
        for number in range(1920)
    ]


def grouped(bids, key):
    groups = defaultdict(list)
    for bid in bids:
        groups[bid["date_time"] // DAY * DAY, bid.get(key)].append(bid)
    return groups.items()


def banded(bids, *counted):
    answers = {}
    for band, (least, beyond) in BANDS.items():
        within = [bid for bid in bids if least <= bid["price"] < beyond]
        answers[f"{band}bids"] = len(within)
        answers |= {f"{band}{name}s": len({bid[name] for bid in within}) for name in counted}
    return answers


def hot_items(bids):
    for start in range(MIDNIGHT - 68, MIDNIGHT + 60, 2):
        counts = Counter(bid["auction"] for bid in bids if start <= bid["date_time"] < start + 10)
        auction = min(counts, key=lambda each: (-counts[each], each))
        yield (start, auction), {"bids": counts[auction]}


def sessions(bids):
    found, latest = Counter(), {}
    for bid in bids:
        start, last = latest.get(bid["bidder"], (None, 0))
        start = start if bid["date_time"] - last < 10 else bid["date_time"]
        latest[bid["bidder"]] = start, bid["date_time"]
        found[start, bid["bidder"]] += 1
    return ((group, {"bids": count}) for group, count in found.items())


def days(bids):
    return ((group, banded(held, "bidder", "auction")) for group, held in grouped(bids, None))


def channels(bids):
    for group, held in grouped(bids, "channel"):
        last = dt.datetime.fromtimestamp(held[-1]["date_time"], dt.UTC)
        yield group, banded(held, "bidder", "auction") | {"last_minute": f"{last:%H:%M}"}


def auctions(bids):
    for group, held in grouped(bids, "auction"):
        prices = [bid["price"] for bid in held]
        numbers = {
            "min": min(prices),
            "max": max(prices),
            "sum": sum(prices),
            "mean": sum(prices) / len(prices),
        }
        yield group, banded(held) | numbers


@pytest.mark.parametrize(
    ("name", "key", "answers"),
    [
        ("q05", "auction", hot_items),
        ("q11", "bidder", sessions),
        ("q15", "NULL", days),
        ("q16", "channel", channels),
        ("q17", "auction", auctions),
    ],
)
def test_the_table_ends_with_the_exact_answer(command, topic, tmp_path, name, key, answers):
    bids = make_bids()
    for partition in range(3):
        times = ((bid, dt.datetime.fromtimestamp(bid["date_time"], dt.UTC)) for bid in bids[partition::3])
        topic.send(partition, [bid | {"date_time": f"{time:%Y-%m-%d %H:%M:%S.%f}"} for bid, time in times])
    job = CHECKOUT / "configs" / "nexmark" / f"{name}.yaml"
    command(f"run --config {job} {topic.url} --stop-after-idle 2s -o sqlite:///bids.db").finish()

    found = defaultdict(dict)
    query = f"SELECT window_start, {key}, metric, item, estimate FROM beamsketch"
    with closing(sqlite3.connect(tmp_path / "bids.db")) as database:
        for start, value, metric, item, estimate in database.execute(query):
            seconds = dt.datetime.fromisoformat(start).timestamp()
            found[seconds, str(value)][metric] = estimate if item is None else item
    assert found == {(start, str(value)): metrics for (start, value), metrics in answers(bids)}
