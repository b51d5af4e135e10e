"""A filter, a derived column, five metrics, a ranking and wide rows together, on real data."""

import csv
import gzip
from collections import defaultdict

import numpy as np


def test_the_three_destinations_with_the_most_late_planes_each_month(cli, shared_data):
    path, months = shared_data / "flights.csv.gz", defaultdict(lambda: defaultdict(list))
    with gzip.open(path, "rt") as file:
        for row in csv.DictReader(file):
            if row["dep_delay"] != "NA" and int(row["dep_delay"]) > 15 and row["origin"] != "LGA":
                months[row["time_hour"][:7]][row["dest"]].append(row)
    expected = []
    for month, destinations in sorted(months.items()):
        planes = {dest: len({r["tailnum"] for r in rows} - {"NA"}) for dest, rows in destinations.items()}
        for dest in sorted(planes, key=lambda each: (-planes[each], each))[:3]:
            rows = destinations[dest]
            delays = [int(row["dep_delay"]) for row in rows]
            quantiles = np.quantile(delays, [0.5, 0.99], method="inverted_cdf")
            distance = sum(int(row["distance"]) for row in rows)
            expected.append([month, dest, len(rows), distance, max(delays) / 60, *quantiles, planes[dest]])

    outcome = cli(
        f"run {path} --null NA --time time_hour --window 1mo --by dest "
        "--where \"dep_delay > 15 AND origin <> 'LGA'\" --derive 'hours=dep_delay / 60' --count '*' "
        "--sum distance --max hours --quantiles dep_delay --q 0.5,0.99 --distinct tailnum "
        "--order-by distinct --limit 3 --wide -o late.csv"
    )
    assert outcome.status == 0, outcome.err
    delay = "quantiles_dep_delay_p"
    numbers = ["count", "sum_distance", "max_hours", f"{delay}50", f"{delay}99", "distinct_tailnum"]
    with open("late.csv") as file:
        found = [
            [row["window_start"][:7], row["dest"], *(float(row[name]) for name in numbers)]
            for row in csv.DictReader(file)
        ]
    assert found == expected
