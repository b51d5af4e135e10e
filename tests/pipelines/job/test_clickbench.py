"""The jobs in configs/clickbench, on seeded rows of that shape, against the same questions put to SQLite."""

import datetime as dt
import sqlite3
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

JOBS = sorted((Path(__file__).parents[3] / "configs" / "clickbench").glob("*.yaml"))
ROWS = 4000
BUSY = 300
"""In place of the 100,000 hits that make a counter or a site busy among 100 million."""

SEARCHED = "SearchPhrase != ''"
JULY = "CounterID = 62 AND substr(EventDate, 1, 7) = '2013-07' AND NOT DontCountHits AND NOT IsRefresh"
USERS, HITS = "count(DISTINCT UserID)", "count(*)"
CLIENTS = f"{HITS}, sum(IsRefresh), avg(ResolutionWidth)"
QUESTIONS = {
    # The keys, the aggregates in the order of the job's metrics, and the condition.
    0: ("", HITS, ""),
    1: ("", HITS, "AdvEngineID"),
    2: ("", f"sum(AdvEngineID), {HITS}, avg(ResolutionWidth)", ""),
    3: ("", "avg(UserID)", ""),
    4: ("", USERS, ""),
    5: ("", "count(DISTINCT SearchPhrase)", ""),
    6: ("", "min(EventDate), max(EventDate)", ""),
    7: ("AdvEngineID", HITS, "AdvEngineID"),
    8: ("RegionID", USERS, ""),
    9: ("RegionID", f"sum(AdvEngineID), {HITS}, avg(ResolutionWidth), {USERS}", ""),
    10: ("MobilePhoneModel", USERS, "MobilePhoneModel != ''"),
    11: ("MobilePhone, MobilePhoneModel", USERS, "MobilePhoneModel != ''"),
    12: ("SearchPhrase", HITS, SEARCHED),
    13: ("SearchPhrase", USERS, SEARCHED),
    14: ("SearchEngineID, SearchPhrase", HITS, SEARCHED),
    15: ("UserID", HITS, ""),
    16: ("UserID, SearchPhrase", HITS, ""),
    17: ("UserID, SearchPhrase", HITS, ""),
    18: ("UserID, 0 + substr(EventTime, 15, 2), SearchPhrase", HITS, ""),
    20: ("", HITS, "instr(URL, 'google')"),
    21: ("SearchPhrase", f"min(URL), {HITS}", f"instr(URL, 'google') AND {SEARCHED}"),
    22: (
        "SearchPhrase",
        f"min(URL), min(Title), {HITS}, {USERS}",
        f"instr(Title, 'Google') AND NOT instr(URL, '.google.') AND {SEARCHED}",
    ),
    27: ("CounterID", f"avg(length(URL)), {HITS}", "URL != ''"),
    28: ("site(Referer)", f"avg(length(Referer)), {HITS}, min(Referer)", "Referer != ''"),
    29: ("", ", ".join(f"sum(ResolutionWidth + {n})" for n in range(90)), ""),
    30: ("SearchEngineID, ClientIP", CLIENTS, SEARCHED),
    31: ("WatchID, ClientIP", CLIENTS, SEARCHED),
    32: ("WatchID, ClientIP", CLIENTS, ""),
    33: ("URL", HITS, ""),
    34: ("0 + 1, URL", HITS, ""),
    35: ("ClientIP, ClientIP - 1, ClientIP - 2, ClientIP - 3", HITS, ""),
    36: ("URL", HITS, f"{JULY} AND URL != ''"),
    37: ("Title", HITS, f"{JULY} AND Title != ''"),
}


@pytest.fixture(scope="module")
def hits(tmp_path_factory):
    """A Parquet file, and a database with the same rows."""
    rng = np.random.default_rng(0)

    def skewed(values, kind=None):
        shares = 1 / np.arange(1, len(values) + 1)
        return pa.array([values[at] for at in rng.choice(len(values), ROWS, p=shares / shares.sum())], kind)

    times = [
        dt.datetime(2013, 6, 25) + dt.timedelta(seconds=int(s)) for s in rng.integers(0, 40 * 86400, ROWS)
    ]
    hosts = ["www.example.com", "example.com", "mail.google.example", "пример.example", "google.example"]
    urls = ["", *(f"http{'s' * (n % 2)}://{hosts[n % 5]}/{'page/' * (n % 7)}{n}" for n in range(200))]
    table = pa.table(
        {
            "WatchID": skewed(rng.integers(2**62, 2**63, 2000).tolist()),
            "UserID": skewed(rng.integers(-(2**62), 2**63, 300).tolist()),
            "EventTime": times,
            "EventDate": [time.date() for time in times],
            "CounterID": skewed([62, *range(100, 140)], pa.int32()),
            "ClientIP": skewed(rng.integers(-(2**30), 2**31, 150).tolist(), pa.int32()),
            "RegionID": skewed(range(40), pa.int32()),
            "AdvEngineID": skewed(range(8), pa.int16()),
            "SearchEngineID": skewed(range(6), pa.int16()),
            "MobilePhone": skewed(range(4), pa.int16()),
            "IsRefresh": skewed([0, 1], pa.int16()),
            "DontCountHits": skewed([0, 1], pa.int16()),
            "ResolutionWidth": skewed([1368, 1920, 1024, 360], pa.int16()),
            "MobilePhoneModel": skewed(["", *(f"Phone {n}" for n in range(15))]),
            "SearchPhrase": skewed(["", *(f"погода {n}" for n in range(60))]),
            "Title": skewed(["", *(f"{('News', 'Google Maps', 'google')[n % 3]} {n}" for n in range(80))]),
            "URL": skewed(urls),
            "Referer": skewed([*urls, "app:reader"]),
        }
    )
    path = tmp_path_factory.mktemp("clickbench") / "hits.parquet"
    pq.write_table(table, path, row_group_size=1000)
    database = sqlite3.connect(":memory:")
    database.create_function(
        "site", 1, lambda url: url.split("/")[2].removeprefix("www.") if "/" in url else url
    )
    database.execute(f"CREATE TABLE hits ({', '.join(table.schema.names)})")
    rows = ([str(v) if isinstance(v, dt.date) else v for v in row.values()] for row in table.to_pylist())
    database.executemany(f"INSERT INTO hits VALUES ({', '.join('?' * table.num_columns)})", rows)
    yield path, database
    database.close()


def test_each_question_has_a_job():
    assert [int(job.stem[1:]) for job in JOBS] == list(QUESTIONS)


@pytest.mark.parametrize("path", JOBS, ids=lambda path: path.stem)
def test_a_job_gives_the_exact_answer(cli, hits, path):
    job, (keys, aggregates, condition) = yaml.safe_load(path.read_text()), QUESTIONS[int(path.stem[1:])]
    by = [job["by"]] if isinstance(job.get("by"), str) else job.get("by", [])
    query = f"SELECT {keys + ', ' if keys else ''}{aggregates} FROM hits WHERE {condition or 1}"
    query += f" GROUP BY {keys}" * bool(keys) + f" HAVING count(*) > {BUSY}" * ("having" in job)
    exact = {row[: len(by)]: list(row[len(by) :]) for row in hits[1].execute(query)}
    having = f" --having '{job['having'].replace('100000', str(BUSY))}'" if "having" in job else ""

    found = defaultdict(list)
    for row in cli.rows(f"run --config {path} {hits[0]}{having}"):
        found[tuple(row[key] for key in by)].append(row["estimate"] if row["item"] is None else row["item"])
    assert 0 < len(found) == min(len(exact), job.get("limit", len(exact)))
    for key, answers in found.items():
        assert answers == [pytest.approx(x, rel=1e-12) if isinstance(x, float) else x for x in exact[key]]
    if "order_by" in job:
        at = [metric["kind"] for metric in job["metrics"]].index(job["order_by"])
        leading = sorted((answers[at] for answers in exact.values()), reverse=True)[: len(found)]
        assert [exact[key][at] for key in found] == leading
