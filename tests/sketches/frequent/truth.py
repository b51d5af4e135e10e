"""What a top list and a majority must satisfy, given exact counts. A row is (item, lower, upper, verdict)."""

from collections import Counter


def net_counts(rows):
    counts = Counter()
    for value, weight in rows:
        counts[value] += weight
    return counts


def check_top(rows, counts, *, k=None, share=None):
    total, items = counts.total(), [row[0] for row in rows if row[0] is not None]
    best_unlisted = max([0, *(count for value, count in counts.items() if value not in items)])

    def qualifies(count):
        return count > 0 and (share is None or 0 < share * total <= count)

    for item, lower, upper, verdict in rows:
        assert lower <= (best_unlisted if item is None and verdict else counts[item]) <= upper
        if item is not None:
            assert verdict in ("yes", "unknown")
        if verdict == "yes":
            assert qualifies(counts[item])
            assert share is not None or counts[item] >= best_unlisted
    if len(items) != k and (None, "unknown") not in [(row[0], row[3]) for row in rows]:
        assert not qualifies(best_unlisted)


def check_majority(row, counts):
    item, lower, upper, verdict = row
    winners = [value for value, count in counts.items() if 2 * count > counts.total() > 0]
    assert lower <= (max([0, *counts.values()]) if item is None else counts[item]) <= upper
    assert {"yes": item in winners, "no": not winners, "unknown": True}[verdict]
