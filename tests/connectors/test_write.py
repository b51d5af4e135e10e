"""`WriteResults` in a user's own pipeline."""

import json
import random
import sqlite3
from pathlib import Path

import apache_beam as beam
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream

from beamsketch._engine.description import DIGITS_KEY
from beamsketch._rows.rejects import rejects_batch
from beamsketch._rows.rows import Reject
from beamsketch._values.encoding import sort_key
from beamsketch.connectors import WriteResults
from beamsketch.connectors.files.output import external_sort, order
from beamsketch.connectors.files.output.columns import schema_of
from beamsketch.connectors.files.sketches.sketch_file import SketchFile
from beamsketch.sketches import Count
from beamsketch.transforms import local_shuffle
from tests.batches import answers, batch_of, rows_in
from tests.running import read_jsonl

METRICS = [("top", "page"), ("distinct", "user")]
GROUPS = answers(random.Random(1), METRICS, 300)
TYPES = [pa.string(), pa.int64()]
BATCHES = [
    batch_of(
        [row for group in GROUPS[at::7] for row in group], ["site", "n"], metrics=METRICS, key_types=TYPES
    )
    for at in range(7)
]


def place(row):
    return row[:2], *map(sort_key, row[2:4]), METRICS.index(row[4:6])


SORTED = sorted((row for group in GROUPS for row in group), key=place)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(batches, *paths, runner=None, flags=("--direct_num_workers=2",), **keys):
    with beam.Pipeline(
        runner or FnApiRunner(), PipelineOptions(["--no_save_main_session", *flags])
    ) as pipeline:
        given = pipeline | beam.Create(batches).with_output_types(beam.typehints.Any)
        for path in paths:
            given | str(path) >> WriteResults(path, **keys)


def listing(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def test_one_sorted_file_whose_bytes_do_not_depend_on_how_the_rows_came(monkeypatch):
    monkeypatch.setattr(order, "PIECE_ROWS", 100)
    write(BATCHES, Path("a.parquet"))
    table = pq.read_table("a.parquet")
    assert rows_in([table]) == SORTED
    assert table.schema.equals(BATCHES[0].schema.remove_metadata(), check_metadata=True)
    assert polars.read_parquet("a.parquet")["metric"].to_list() == [row[4] for row in SORTED]

    monkeypatch.setattr(local_shuffle, "MEMORY_BUDGET", 2000)
    for name, limit in {"RUN_BYTES": 1, "BLOCK_ROWS": 16, "STEP_BYTES": 1000, "MOST_RUNS": 3}.items():
        monkeypatch.setattr(external_sort, name, limit)
    write(BATCHES[::-1], "b.parquet")
    write(BATCHES, "c.parquet", runner="BundleBasedDirectRunner", flags=())
    assert listing() == ["a.parquet", "b.parquet", "c.parquet"]
    assert len({path.read_bytes() for path in Path().iterdir()}) == 1


def test_workers_in_other_processes():
    write(
        BATCHES,
        "a.parquet",
        "out/",
        flags=["--direct_num_workers=2", "--direct_running_mode=multi_processing"],
    )
    assert rows_in([pq.read_table("a.parquet")]) == SORTED
    assert sorted(rows_in([pq.read_table("out")]), key=place) == SORTED


def test_batches_that_a_users_step_has_rebuilt():
    rebuilt = [polars.from_arrow(batch).with_columns(note=polars.lit(0.5)).to_arrow() for batch in BATCHES]
    write(rebuilt, "a.parquet", "a.jsonl")
    by_name = sorted(SORTED, key=lambda row: (*place(row)[:-1], row[4]))
    assert rows_in([pq.read_table("a.parquet")]) == [(*row, 0.5) for row in by_name]
    assert [(row["site"], row["note"]) for row in read_jsonl("a.jsonl")] == [(row[2], 0.5) for row in by_name]


@pytest.mark.parametrize(
    ("element", "phrase"), [(beam.Row(a=1), 'output="arrow"'), (pa.record_batch({"a": [1]}), "the columns a")]
)
def test_what_is_not_a_batch_of_results_is_refused_and_changes_nothing(element, phrase):
    Path("a.csv").write_text("earlier")
    with pytest.raises(Exception, match=phrase):
        write([BATCHES[0], element], "a.csv")
    assert (listing(), Path("a.csv").read_text()) == (["a.csv"], "earlier")


def test_digits_follow_their_rows_through_the_sort_unless_the_answer_was_changed():
    big = 2**60 + 1
    rounded = float(big), float(big), float(big + 256), False
    rows = [(None, None, key, "f2", "v", None, *rounded, None, 1, 0, None, None) for key in "cab"]
    rows[2] = (*rows[2][:6], 5.0, *rows[2][7:])
    batch = batch_of(rows, ["k"])
    digits = json.dumps(dict.fromkeys((0, 2, 7), (big, big, big, True)))
    write(
        [batch.replace_schema_metadata({**batch.schema.metadata, DIGITS_KEY: digits})],
        "a.jsonl",
        "a.txt",
        "a.parquet",
    )
    assert [(row["k"], row["estimate"], row["upper"], row["exact"]) for row in read_jsonl("a.jsonl")] == [
        ("a", 2**60, 2**60 + 256, False),
        ("b", 5, 2**60 + 256, False),
        ("c", big, big, True),
    ]
    assert Path("a.txt").read_text().splitlines()[3].split()[3:7] == [f"{big:,}"] * 3 + ["true"]
    assert pq.read_table("a.parquet")["exact"].to_pylist() == [False] * 3


def test_rejects_are_in_the_order_of_the_input_and_have_a_header_when_there_are_none():
    rejects = [Reject("in.csv", f"line {line}", "bad", None, line) for line in range(30)]
    write([rejects_batch(rejects[at::3][::-1]) for at in range(3)], "some.jsonl")
    assert read_jsonl("some.jsonl") == [
        {"file": "in.csv", "place": f"line {line}", "reason": "bad", "row": None} for line in range(30)
    ]
    write([], "none.csv", "none.parquet", "none/")
    assert Path("none.csv").read_text() == "file,place,reason,row\n"
    assert pq.read_table("none.parquet") == pq.read_table("none") == schema_of("rejects").empty_table()


def test_a_folder_has_sorted_parts_and_replaces_only_its_own_files():
    Path("out").mkdir()
    others = {"notes.txt": "mine", "part-00000.parquet": "mine too", "beamsketch-1.parquet": "and this"}
    for name, text in others.items():
        Path("out", name).write_text(text)
    write([*BATCHES, BATCHES[0][:0]], "out/")
    parts = [rows_in([pq.read_table(f"out/beamsketch-{at:05}-of-00007.parquet")]) for at in range(7)]
    assert all(part == sorted(part, key=place) for part in parts)
    assert [part[0] for part in parts] == sorted((part[0] for part in parts), key=place)
    assert sorted((row for part in parts for row in part), key=place) == SORTED

    write([BATCHES[0][:0]], "out/")
    assert listing("out") == sorted([*others, "beamsketch-00000-of-00001.parquet"])
    assert pq.read_schema("out/beamsketch-00000-of-00001.parquet").names == BATCHES[0].schema.names
    assert {name: Path("out", name).read_text() for name in others} == others


def test_a_database_gets_whole_answers_however_the_rows_are_cut(monkeypatch):
    monkeypatch.setattr(order, "PIECE_ROWS", 7)
    for _ in range(2):
        write(BATCHES, "sqlite:///results.db", table="mine")
        stored = sqlite3.connect("results.db").execute("SELECT site, item, estimate FROM mine ORDER BY rowid")
        assert sorted(stored, key=repr) == sorted(((row[2], *row[6:8]) for row in SORTED), key=repr)


def test_a_report_and_standard_output(capfd):
    write(BATCHES, "a.html")
    assert "site-number-10" in Path("a.html").read_text()
    write(BATCHES, "-", format="csv")
    assert len(capfd.readouterr().out.splitlines()) == 1 + len(SORTED)


def test_a_stream_gets_a_file_for_each_window_and_pane_and_its_keys_may_change_type():
    def pane(key, number, end=60):
        return 0, end * 10**6, key, "count", "v", number, Count().to_bytes()

    fired = [[pane(2, 0), pane(1, 0), pane(3, 1), pane(1, 0, 120)], [pane("a", 0)]]
    story = TestStream().add_elements([batch_of(rows, ["k"], "sketches", [("count", "v")]) for rows in fired])
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        pipeline | story.advance_watermark_to_infinity() | WriteResults("out/")
    found = [
        (name.rsplit("-", 1)[0][28:], pq.read_table(f"out/{name}")["k"].to_pylist())
        for name in listing("out")
    ]
    assert sorted(found, key=repr) == [
        ("19700101T000100Z-pane00000", ["a"]),
        ("19700101T000100Z-pane00000", [1, 2]),
        ("19700101T000100Z-pane00001", [3]),
        ("19700101T000200Z-pane00000", [1]),
    ]
    (stream,) = {SketchFile.open(f"out/{name}").description.stream for name in listing("out")}
    assert stream is not None


@pytest.mark.parametrize(
    ("path", "keys", "phrase"),
    [
        ("a.xyz", {}, "cannot tell which format"),
        ("out/", {"format": "csv"}, "gets Parquet files"),
        ("/dev/null/a.csv", {}, "cannot write"),
        ("kafka://nowhere", {}, "A Kafka URL"),
    ],
)
def test_a_wrong_path_is_refused_before_the_run(path, keys, phrase):
    batches = beam.Pipeline(FnApiRunner()) | beam.Create([])
    with pytest.raises(ValueError, match=phrase):
        batches | WriteResults(path, **keys)
