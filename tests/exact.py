"""Exact answers, computed the slow and obvious way, and a check of result rows against them."""

import datetime as dt
from collections import Counter, defaultdict

from scipy.stats import binom

FALSE_ALARM = 0.001
"""The chance that sound bounds miss so often, for one metric, that `check` fails."""

ALL_FOUR = [
    {"kind": "distinct", "column": "user"},
    {"kind": "f2", "column": "user"},
    {"kind": "top", "column": "page", "k": 2},
    {"kind": "majority", "column": "page"},
]


def visits(rng, size, span=3600):
    """Rows out of order, with times in seconds since 1970 and a few values missing."""
    return [
        {
            "at": dt.datetime.fromtimestamp(1_700_000_000 + rng.randrange(span), dt.UTC),
            "site": rng.choice(["a", "b", "", None]),
            "user": rng.choice([None, *range(30)]),
            "page": rng.choice(["home", "home", "home", "cart", "help", None]),
            "n": rng.randrange(4),
        }
        for _ in range(size)
    ]


def whole(rows):
    return {(None, None): rows}


def periodic(size, every=None, time="at"):
    def assign(rows):
        windows = defaultdict(list)
        for row in rows:
            at = int(row[time].timestamp())
            start = at - at % (every or size)
            while start + size > at:
                windows[start, start + size].append(row)
                start -= every or size
        return windows

    return assign


def sessions(gap, time="at"):
    def assign(rows):
        runs = []
        for row in sorted(rows, key=lambda row: row[time]):
            if not runs or (row[time] - runs[-1][-1][time]).total_seconds() >= gap:
                runs.append([])
            runs[-1].append(row)
        return {(int(run[0][time].timestamp()), int(run[-1][time].timestamp()) + gap): run for run in runs}

    return assign


def seconds(time):
    """Of a window's edge in any sink's form."""
    if isinstance(time, str):
        time = dt.datetime.fromisoformat(time)
    return None if time is None else int(time.timestamp() if isinstance(time, dt.datetime) else float(time))


def check(results, rows, metrics, by=(), assign=whole, weight=None):
    """Asserts that `results` (dicts) are the right rows.

    The bounds of top and majority must all hold. Those of distinct and f2 must hold about as often as the
    metric's confidence says. Gives the share of all inexact rows whose bounds hold.
    """
    by_key = defaultdict(list)
    for row in rows:
        by_key[tuple(row.get(name) for name in by)].append(row)
    expected = {
        (*window, *key, metric.get("name", metric["kind"]), metric["column"]): (metric, held)
        for key, some in by_key.items()
        for window, held in assign(some).items()
        for metric in metrics
    }
    found = defaultdict(list)
    for result in results:
        window = seconds(result["window_start"]), seconds(result["window_end"])
        found[*window, *(result[name] for name in by), result["metric"], result["column"]].append(result)
    assert set(found) == set(expected)
    held_bounds, by_chance = [], defaultdict(list)
    for group, (metric, held) in expected.items():
        counts = Counter()
        for row in held:
            if row.get(metric["column"]) is not None:
                counts[row[metric["column"]]] += row[weight] if weight else 1
        nulls = sum(row.get(metric["column"]) is None for row in held)
        for result, truth in zip(found[group], _truths(found[group], metric, +counts), strict=True):
            assert (result["count"], result["nulls"]) == (counts.total(), nulls), group
            if result["exact"]:
                assert result["estimate"] == result["lower"] == result["upper"] == truth, group
            else:
                held_bounds.append(result["lower"] <= truth <= result["upper"])
                if metric["kind"] in ("distinct", "f2"):
                    assert _is_near(result, truth), f"far outside its bounds: {group}"
                    by_chance[*group[-2:], metric.get("confidence", 0.95)].append(held_bounds[-1])
                else:
                    assert held_bounds[-1], f"outside its certain bounds: {group}"
    for (name, column, confidence), held in by_chance.items():
        assert binom.cdf(sum(held), len(held), confidence) >= FALSE_ALARM, (
            f"only {sum(held)} of {len(held)} bounds hold for {name} of {column}"
        )
    return sum(held_bounds) / len(held_bounds) if held_bounds else 1.0


def _is_near(result, truth):
    """Within three times the bounds. One or two misses are no evidence for the binomial test, however bad."""
    value, lower, upper = result["estimate"], result["lower"], result["upper"]
    return lower <= value <= upper and value - 3 * (value - lower) <= truth <= value + 3 * (upper - value)


def _truths(results, metric, counts):
    if metric["kind"] == "distinct":
        return [len(counts)]
    if metric["kind"] == "f2":
        return [sum(count * count for count in counts.values())]
    by_text = Counter({str(item): count for item, count in counts.items()})
    ranked = [str(item) for item in sorted(counts, key=lambda item: (-counts[item], item))] or [None]
    if len(counts) <= metric.get("capacity", 256):
        assert [result["item"] for result in results] == ranked[
            : metric.get("k", 10) if metric["kind"] == "top" else 1
        ]
    if metric["kind"] == "majority":
        verdict = "yes" if 2 * by_text[ranked[0]] > counts.total() else "no"
        assert results[0]["verdict"] in ((verdict,) if results[0]["exact"] else (verdict, "unknown"))
    return [by_text[result["item"]] for result in results]
