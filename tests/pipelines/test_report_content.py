"""What a report holds and says. test_report.py looks at it in a browser."""

import datetime as dt
import json
import os
import random
import re
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream

from beamsketch._engine.provenance import shown_paths
from beamsketch.connectors import ReadFiles, WriteResults
from beamsketch.connectors.files.output.job_footer import JOB_KEY
from beamsketch.connectors.files.report import selection
from beamsketch.sketches.base import KINDS
from beamsketch.transforms import Summarize
from tests import exact
from tests.reports import HOUR, RESULT_COLUMNS, content_of, results
from tests.running import write_jsonl

DAY = 24 * HOUR
VISITS = "at,site,user,ms,bytes\n" + "".join(
    f"2024-03-{day:02} 12:00,{site},{n},{n * day},10\n"
    for day in (9, 10, 11)
    for site in "ab"
    for n in range(4)
)


def reported(cli, table, flags=""):
    pq.write_table(table, "r.parquet")
    assert cli(f"report r.parquet {flags}").status == 0
    return content_of()


def titles(content):
    return [(metric["title"], *metric["where"]) for metric in content["metrics"]]


def test_a_run_its_files_and_its_rollup_name_the_job(cli):
    Path("in.csv").write_text(VISITS)
    job = {
        "source": {"path": "in.csv"},
        "time": {"column": "at", "timezone": "America/New_York", "since": "2024-03-10"},
        "window": {"size": "1d"},
        "by": "site",
        "where": "user > 0",
        "derive": {"s": "ms / 1000"},
        "weight": "bytes",
        "metrics": [
            {"kind": "count", "column": "*", "name": "slow", "where": "ms > 20"},
            {"kind": "distinct", "column": ["user", "ms"], "name": "people"},
            {"kind": "quantiles", "column": "s"},
            {"kind": "rare", "column": "user", "at_most": 30},
        ],
    }
    Path("job.yaml").write_text(json.dumps(job))
    assert (
        cli("run --config job.yaml -o report.html -o r.parquet -o parts/ --save-sketches s.parquet").status
        == 0
    )
    direct = content_of()
    facts = {
        "Input": "in.csv",
        "Filter": "user > 0; from 2024-03-10",
        "Time": "2024-03-10 through 2024-03-11 (America/New_York)",
        "Windows": "2, 1 day each",  # Though the first has 23 hours.
        "Derived": "s = ms / 1000",
        "Weight": "bytes",
    }
    assert dict(direct["facts"]) == facts | {"Rows": "24 read: 12 used, 12 filtered out, 0 rejected"}
    assert titles(direct) == [
        ("Number of rows, weighted by bytes", "ms > 20"),
        ("Different values of (user, ms)",),
        ("Percentiles of s, weighted by bytes",),
        ("Values of user that occur at most 30 times, weighted by bytes",),
    ]
    for path in ("r.parquet", "parts/"):
        assert cli(f"report {path}").status == 0
        later = content_of()
        assert dict(later["facts"]).items() > facts.items()
        assert (later["title"], later["metrics"]) == ("in.csv", direct["metrics"])

    assert cli("rollup s.parquet --window 1mo --timezone America/New_York -o report.html").status == 0
    rolled = content_of()
    assert titles(rolled) == titles(direct)
    assert dict(rolled["facts"]) == {
        "Stored sketches": "s.parquet",
        "Filter": "user > 0",
        "Time": "2024-03-01 through 2024-03-31 (America/New_York)",
        "Windows": "1, 1 month each",
        "Derived": "s = ms / 1000",
        "Weight": "bytes",
    }


def test_write_results_names_what_the_pipeline_knows(cli):
    Path("in.csv").write_text(VISITS)
    metrics = [{"kind": "mean", "column": "ms", "name": "speed"}]
    with beam.Pipeline("FnApiRunner") as pipeline:
        batches = pipeline | ReadFiles("in.csv") | Summarize(metrics, where="site = 'a'", output="arrow")
        batches | "Direct" >> WriteResults("direct.html")
        batches | beam.Map(lambda batch: batch) | "Later" >> WriteResults("later.html")
    direct, later = content_of("direct.html"), content_of("later.html")
    assert dict(direct["facts"]) == {"Input": "in.csv", "Filter": "site = 'a'"}
    assert (later["facts"], titles(later), titles(direct)) == ([], [("Mean of ms",)], [("Mean of ms",)])


def test_the_parquet_panes_of_a_stream_name_their_job(cli):
    story = TestStream().add_elements([{"ms": 1}, {"ms": 5}, {"ms": 7}], event_timestamp=60)
    metrics = [{"kind": "sum", "column": "ms", "name": "spent"}]
    summarize = Summarize(
        metrics, window="1h", where="ms > 1", timezone="Asia/Tokyo", output="arrow", shards=1
    )
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        pipeline | story.advance_watermark_to_infinity() | summarize | WriteResults("panes/")
    assert cli("report panes/").status == 0
    content = content_of()
    assert (titles(content), content["metrics"][0]["estimate"]) == ([("Sum of ms",)], [12])
    facts = {"Filter": "ms > 1", "Time": "1970-01-01 09:00 to 1970-01-01 10:00 (Asia/Tokyo)"}
    assert dict(content["facts"]).items() > facts.items()


def test_files_of_jobs_with_different_filters_say_so(cli):
    Path("in.csv").write_text(VISITS)
    for site in "ab":
        assert cli(f"run in.csv --by site --where \"site = '{site}'\" --sum ms -o {site}.parquet").status == 0
    assert cli("report a.parquet b.parquet").status == 0
    assert dict(content_of()["facts"])["Filter"] == "differs between the files"


def test_inputs_are_named_without_credentials_and_many_by_their_folder():
    assert shown_paths(["s3://key:secret@bucket/a.csv?X-Amz-Signature=f00"]) == ("s3://bucket/a.csv",)
    assert shown_paths(os.path.abspath(f"logs/day-{n}.log") for n in range(12)) == ("12 files in logs/",)


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_without_a_footer_gets_a_title_for_every_kind(cli, kind):
    ((title,),) = titles(reported(cli, results([0], metric=kind, column="tail{values}")))
    assert re.fullmatch(r"[A-Z][a-z]+ [^{_]*tail\{values\}[^{_]*", title)


def test_without_a_footer_the_rows_tell_quantiles_from_a_top_list(cli):
    rising = reported(cli, results([0, 0], metric="latency", item=["0.5", "0.99"], estimate=[3, 8]))
    falling = reported(cli, results([0, 0], metric="rates", item=["0.5", "0.99"], estimate=[8, 3]))
    assert [each["metrics"][0]["shape"] for each in (rising, falling)] == ["quantiles", "list"]
    assert titles(rising) == [("latency (user)",)]
    assert "Filter" not in dict(rising["facts"])


def test_times_without_a_footer_are_in_the_zone_that_is_asked_for(cli):
    content = reported(cli, results([0, HOUR]), "--timezone +05:30")
    assert dict(content["facts"])["Time"] == "1970-01-01 05:30 to 1970-01-01 07:30 (+05:30)"
    cli("report r.parquet --timezone Mars").assert_refused(2, "no time zone")


@pytest.mark.parametrize(
    ("days", "counts", "bulk"),
    [
        pytest.param([0, *range(5000, 5028), 5150], [1, *[8] * 28, 1], [1, 29], id="a stray on each side"),
        pytest.param([0, *range(5000, 5030)], [15_000, *[3000] * 30], [1, 31], id="many rows at the epoch"),
        pytest.param([0, 5000], [1, 200], [1, 2], id="two windows"),
        pytest.param([0, 3, 9, 12, 20], [1, 1, 10**6, 1, 1], [0, 5], id="one busy window among sparse ones"),
        pytest.param([*range(20), *range(365, 385)], [5] * 40, [0, 40], id="two like seasons"),
    ],
)
def test_the_bulk_of_the_windows(cli, days, counts, bulk):
    windows = reported(cli, results(np.array(days) * DAY, DAY, count=counts))["windows"]
    assert (windows["bulk"], windows["outside"]["windows"]) == (bulk, len(days) - bulk[1] + bulk[0])


@pytest.mark.parametrize(
    ("size", "words", "breaks"),
    [(HOUR, "5, 1 hour each", [0, 3]), (6 * HOUR, "5, 6 hours each, starting every hour", [0, 3])],
)
def test_a_missing_window_breaks_the_line_even_where_windows_overlap(cli, size, words, breaks):
    content = reported(cli, results(np.array([0, 1, 2, 4, 5]) * HOUR, size))
    assert (dict(content["facts"])["Windows"], content["metrics"][0]["breaks"]) == (words, breaks)


def test_of_too_many_keys_those_with_the_most_rows_and_the_largest_answers_stay(cli):
    keys = np.arange(100_000)
    content = reported(cli, results(None, keys=keys, count=keys, estimate=len(keys) - keys))
    assert sorted(int(key) for (key,) in content["keys"]) == [*range(500), *range(99_500, 100_000)]
    assert content["notes"][0].startswith("Of 100,000 keys, this page holds 1,000")
    assert Path("report.html").stat().st_size < 200_000


def test_keys_are_left_out_before_windows_are(cli, monkeypatch):
    hours, keys = np.divmod(np.arange(3 * 100), 3)
    table = results(hours * HOUR, keys=keys, count=keys, estimate=keys)
    monkeypatch.setattr(selection, "MOST_ROWS", 250)
    content = reported(cli, table)
    assert (content["keys"], content["metrics"][0]["keyOffsets"]) == ([["2"], ["1"]], [0, 100, 200])
    monkeypatch.setattr(selection, "MOST_ROWS", 30)
    content = reported(cli, table)
    assert content["windows"]["start"] == [hour * HOUR // 1000 for hour in range(3, 100, 4)]
    assert content["notes"][1:] == ["Of 100 windows, this page holds one in 4."]


def test_the_capacity_that_a_later_report_names_settles_the_list(cli):
    Path("in.csv").write_text(
        "v\n" + "".join(f"{v}\n" for v in np.random.default_rng(0).integers(0, 6000, 30_000))
    )
    assert cli("run in.csv --top v --k 3 --capacity 10 -o r.csv").status == cli("report r.csv").status == 0
    capacity = re.search(r"--capacity \d+", content_of()["metrics"][0]["unproven"]["advice"])[0]
    assert {row["verdict"] for row in cli.rows(f"run in.csv --top v --k 3 {capacity}")} == {"yes"}


def test_a_key_that_a_streams_last_ranking_lacks_has_dropped_out(cli):
    for pane, keys in enumerate([["a", "b"], ["c", "a"]]):
        table = results([0, 0], keys=keys, pane=pane, count=pane + 1)
        pq.write_table(table.replace_schema_metadata({JOB_KEY: '{"is_ranked": true}'}), f"{pane}.parquet")
    assert cli("report *.parquet").status == 0
    content = content_of()
    ranks = zip(content["keys"], content["metrics"][0]["rank"], strict=True)
    assert {key: rank for (key,), rank in ranks} == {"c": 1, "a": 2}


def test_every_format_gives_the_same_report(cli):
    write_jsonl(
        "in.jsonl",
        [{**row, "day": dt.date(2020, 1, 1 + row["n"])} for row in exact.visits(random.Random(0), 200)],
    )
    names = ["r.parquet", "r.jsonl", "r.csv", "r.tsv.gz"]
    assert (
        cli(
            "run in.jsonl --time at --window 20m --by site,n,day --top page --f2 user -o "
            f"{' -o '.join(names)}"
        ).status
        == 0
    )
    answers = []
    for name in names:
        assert cli(f"report {name}").status == 0
        content = content_of()
        # Only Parquet says at which confidence the bounds hold.
        metrics = [metric | {"confidence": None} for metric in content["metrics"]]
        answers.append((content["keys"], content["windows"], metrics))
    assert len(answers[0][0]) * len(answers[0][2]) == 32
    assert all(each == answers[0] for each in answers)
    cli("report r.csv r.jsonl").assert_refused(1, "both answer for one window", "rollup")
    cli("report in.jsonl").assert_refused(1, "not a file of results")
    cli("report r.csv -o r.csv").assert_refused(2, ".html")


def test_of_a_streams_files_only_the_last_panes_show(cli):
    Path("out").mkdir()
    blank = dict.fromkeys(["window_start", "window_end", *RESULT_COLUMNS]) | {
        "metric": "f2",
        "column": "v",
        "exact": True,
        "nulls": 0,
    }
    for number, (start, end, pane, count) in enumerate(
        [(1, 2, 0, 1), (3, 4, 0, 1), (1, 4, 2, 4), (1, 4, 1, 3), (6, 7, 0, 9)]
    ):
        times = {"window_start": f"2024-01-0{start}T00:00:00Z", "window_end": f"2024-01-0{end}T00:00:00Z"}
        write_jsonl(
            f"out/{number}.jsonl",
            [blank | times | dict.fromkeys(["estimate", "lower", "upper", "count"], count) | {"pane": pane}],
        )
    for _ in range(2):
        assert cli("report out -o out/report.html").status == 0
    assert content_of("out/report.html")["metrics"][0]["estimate"] == [4, 9]
    cli("run out --follow --distinct v -o live.html").assert_refused(2, "beamsketch report")


@pytest.mark.parametrize(
    "panes", [[(0, 10), (1, 4)], [(7, 10), (2, 12)]], ids=["after deletions", "numbered anew after a crash"]
)
def test_the_last_pane_need_have_neither_the_most_rows_nor_the_highest_number(cli, panes):
    blank = dict.fromkeys(["window_start", "window_end", *RESULT_COLUMNS])
    blank |= {"metric": "f2", "column": "v", "exact": True, "nulls": 0}
    for written, (pane, count) in enumerate(panes):
        answer = dict.fromkeys(["estimate", "lower", "upper", "count"], count)
        os.utime(write_jsonl(f"{pane}.jsonl", [blank | answer | {"pane": pane}]), (written, written))
    assert cli("report *.jsonl").status == 0
    assert content_of("report.html")["metrics"][0]["estimate"] == [panes[-1][1]]
