"""`ReadFiles` in a user's own pipeline."""

import datetime as dt
import io
import json
import subprocess
import sys
import tempfile
from collections import Counter
from decimal import Decimal

import apache_beam as beam
import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beamsketch._errors import UsageError
from beamsketch.connectors import ReadFiles, WriteResults
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.transforms import Summarize
from tests.running import as_dicts, collect, read_jsonl

F2 = [{"kind": "f2", "column": "user"}]


def batches_of(path, workers=1, **arguments):
    return collect(lambda pipeline: pipeline | ReadFiles(path, **arguments), workers)


def rows_of(path, **arguments):
    return [row for batch in batches_of(path, **arguments) for row in batch.to_pylist()]


def summarized(read, summarize, between=None):
    def build(pipeline):
        rows = pipeline | read
        return as_dicts((rows if between is None else rows | between) | summarize)

    return collect(build)


def test_all_columns_of_csv_with_those_of_its_folders(write, tmp_path):
    write("# made by hand\n,name,n\n0,ann,NA\n1,bob,2\n", "day=mon/a.csv")
    assert rows_of(tmp_path, null_values="NA", types={"n": "int"}) == [
        {"column_1": "0", "name": "ann", "n": None, "day": "mon"},
        {"column_1": "1", "name": "bob", "n": 2, "day": "mon"},
    ]
    assert rows_of(tmp_path, select=["day", "NAME"])[0] == {"day": "mon", "NAME": "ann"}
    assert rows_of(write("1 2\n", "edges"), columns=["a", "b"]) == [{"a": "1", "b": "2"}]


def test_all_columns_of_a_log(write):
    (row,) = rows_of(write('1.2.3.4 - - [10/Oct/2000:13:55:36 -0700] "GET /a HTTP/1.0" 200 12\n'))
    assert (len(row), row["path"], row["bytes"], row["referer"]) == (12, "/a", "12", None)


def test_all_fields_of_json_with_lists_and_mixed_types(write):
    records = [{"id": 1, "user": {"name": "ann"}, "tags": ["a"]}, {"id": "x", "user": None, "late": 2.5}]
    (batch,) = batches_of(write("".join(json.dumps(record) + "\n\n" for record in records)))
    assert batch.to_pydict() == {
        "id": [1, "x"],
        "user.name": ["ann", None],
        "tags": [["a"], None],
        "late": [None, 2.5],
    }
    assert pa.types.is_union(batch["id"].type)


def test_lines_of_json_that_differ_only_slightly_all_show_their_fields(write):
    lines = [
        r'{"a": {"b": null}, "s": "\"z\": {[", "l": [{"y": 1}]}',
        '{"a": null, "b": null, "s": "x", "l": []}',
        '{"a": {}, "b": 1, "s": "x", "l": []}',
        '{"a": {"b": null}, "s": "x", "l": [], "z" : 2}',
        '{"a": Infinity, "b": null, "s": "x", "l": []}',
    ]
    (batch,) = batches_of(write("\n".join(lines)))
    assert batch.schema.names == ["a", "a.b", "s", "l", "b", "z"]


def test_a_bad_value_in_json_is_no_fault_of_the_lines_like_it(write):
    path = write(b'{"a": "caf\xe9"}\n{"a": ' + b"1" * 5000 + b'}\n{"a": "tea"}\n')
    (batch,) = collect(lambda pipeline: (pipeline | ReadFiles(path, rejects=True))["rows"])
    assert batch.to_pydict() == {"a": ["tea"]}


def test_a_json_field_that_few_rows_have_is_counted_and_a_mistyped_one_is_named(write):
    path = write('{"a": 1}\n' * 20_000 + '{"user": "ann"}\n')
    (row,) = summarized(ReadFiles(path), Summarize(F2))
    assert (row["count"], row["nulls"]) == (1, 20_000)
    with pytest.raises(Exception, match=r"no row has a field 'usr'. Did you mean 'user'"):
        summarized(ReadFiles(path), Summarize([{"kind": "f2", "column": "usr"}]))


def test_json_objects_used_as_maps_ask_for_select(write):
    with pytest.raises(Exception, match="line 1001: the rows have more than 1,000 different fields"):
        batches_of(write("".join(f'{{"k{at}": 1}}\n' for at in range(1500))))


@pytest.mark.parametrize("names", [["tags", "id", "user"], ["tags"]])
def test_all_columns_of_nested_parquet(tmp_path, names):
    ids = range(40_000)
    columns = {
        "tags": [[at] * (at % 3) for at in ids],
        "id": list(ids),
        "user": [{"name": f"u{at % 5}", "seen": [at]} for at in ids],
    }
    table = pa.table(columns).select(names)
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=17_000)
    assert pa.Table.from_batches(batches_of(tmp_path)).to_pydict() == table.flatten().to_pydict()


def test_old_timestamps_inside_a_struct_are_instants(tmp_path):
    at = dt.datetime(2024, 1, 2, tzinfo=dt.UTC)
    pq.write_table(
        pa.table({"event": [{"at": at}]}), tmp_path / "a.parquet", flavor="spark", store_schema=False
    )
    assert rows_of(tmp_path) == [{"event.at": at}]


def test_all_columns_of_avro(tmp_path):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
    fields = {
        "at": {"type": "long", "logicalType": "timestamp-micros"},
        "price": price,
        "tags": {"type": "array", "items": "string"},
        "user": {"type": "record", "name": "User", "fields": [{"name": "id", "type": ["long", "string"]}]},
    }
    schema = {"type": "record", "name": "Row", "fields": [{"name": k, "type": v} for k, v in fields.items()]}
    same = {"at": dt.datetime(2024, 1, 2, tzinfo=dt.UTC), "price": Decimal("1.50"), "tags": ["a"]}
    with open(tmp_path / "a.avro", "wb") as file:
        fastavro.writer(file, schema, [same | {"user": {"id": id}} for id in (7, "7")])
    assert rows_of(tmp_path) == [same | {"user.id": 7}, same | {"user.id": "7"}]


def test_a_coded_column_stays_coded_when_rows_are_dropped_and_values_made_null(write, tmp_path):
    write("a,b\n1,2\nbad\n3,4\n", "day=NA/a.csv")
    (batch,) = collect(
        lambda pipeline: (pipeline | ReadFiles(tmp_path, null_values="NA", rejects=True))["rows"]
    )
    assert pa.types.is_dictionary(batch["day"].type)
    assert batch["day"].to_pylist() == [None, None]


def test_each_worker_gets_a_share_and_coded_columns_stay_coded(tmp_path):
    ids = np.random.default_rng(0).integers(2**62, size=400_000)
    table = pa.table({"id": ids, "site": pa.array(["a", "b", "c"]).take(ids % 3)})
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=100_000)
    batches = batches_of(tmp_path, workers=2)
    assert all(pa.types.is_dictionary(batch["site"].type) for batch in batches)
    found = np.concatenate([batch["id"] for batch in batches])
    assert np.array_equal(np.sort(found), np.sort(table["id"]))
    for workers in (1, 2):
        pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([f"--direct_num_workers={workers}"]))
        assert len((pipeline | ReadFiles(tmp_path)).beamsketch_source._numbered) == workers


def test_rejects_have_their_place_text_and_order_and_are_counted(write, tmp_path):
    write("user,n\nann,1\n\nbob\ncy,many\n", "in/b.csv")
    write("user,n\ndi,1,2\n", "in/a.csv")
    read = ReadFiles(tmp_path / "in", types={"n": "int"}, rejects=True)
    batches = collect(lambda pipeline: (pipeline | read)["rejects"], workers=2)
    rejects = pa.Table.from_batches(batches).sort_by("_position").to_pylist()
    assert [(bad["file"][-5:], bad["place"], bad["row"]) for bad in rejects] == [
        ("a.csv", "line 2", "di,1,2"),
        ("b.csv", "line 4", "bob"),
        ("b.csv", "line 5", "cy,many"),
    ]
    pipeline = beam.Pipeline(FnApiRunner())
    (pipeline | ReadFiles(tmp_path / "in", types={"n": "int"}, rejects=True))["rows"] | Summarize(F2)
    totals = Counter()
    for counter in pipeline.run().metrics().query()["counters"]:
        totals[counter.key.metric.name] += counter.result
    assert [totals[f"rows_{name}"] for name in ("read", "used", "rejected")] == [4, 1, 3]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["ann,never", "bob"], "line 4: column 'at'.*give skip_bad_rows=True"),
        (["bob", "ann,never"], "line 4: the row has 1 cell.*give rejects=True"),
    ],
)
def test_the_first_bad_row_fails_the_pipeline_whichever_step_finds_it(write, lines, message):
    path = write("\n".join(["user,at", "cy,2024-01-01", "", *lines, *["di,2024-01-01"] * 9]))
    with pytest.raises(Exception, match=message):
        summarized(ReadFiles(path), Summarize(F2, time="at", window="1d"))


def test_a_files_own_dates_prove_their_order_to_summarize(write):
    path = write("user,at\nann,01/02/2024\nbob,13/02/2024\n")
    (row,) = summarized(ReadFiles(path), Summarize(F2, time="at", window="1mo"))
    assert (row["window_start"].to_rfc3339(), row["count"]) == ("2024-02-01T00:00:00Z", 2)


def test_batches_keep_their_values_and_decimal_mark_through_a_shuffle(write):
    path = write(
        f'{{"user": {2**70}, "n": "1,000"}}\n{{"user": 0.5, "n": 2}}\n{{"user": {2**70 + 1}, "n": 3}}\n'
    )
    read = ReadFiles(path, select=["user", "n"], decimal_mark="point")
    (row,) = summarized(read, Summarize(F2, weight="n"), beam.Reshuffle())
    assert row["estimate"] == 1000**2 + 2**2 + 3**2


def test_a_step_may_ask_for_record_batches_by_type(write):
    def size(batch: pa.RecordBatch) -> int:
        return batch.num_rows

    read = ReadFiles(write("user\nann\nbob\n"))
    assert collect(lambda pipeline: pipeline | read | beam.Map(size), options=["--runtime_type_check"]) == [2]


def test_standard_input_can_be_read_twice(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"user,n\nann,1\nbob\ncy,2\n")))

    def build(pipeline):
        source = (pipeline | ReadFiles("-", select="user", rejects=True))["rows"].beamsketch_source
        assert source.inputs == "[('standard input', 22)]"
        return pipeline | source.read_again()

    assert [batch.to_pydict() for batch in collect(build)] == [{"user": ["ann", "cy"]}]


def test_the_command_hears_of_progress_and_of_a_failure_in_a_later_step(write):
    path, totals, steps = write("user,at\nann,never\n"), [], []
    reporter = ProgressReporter(totals.append, steps.append)
    with reporter.reachable() as name:
        with pytest.raises(Exception, match=r"line 2.*give --rejects PATH"):
            summarized(ReadFiles(path)._for_command(reporter=name), Summarize(F2, time="at", window="1h"))
        assert totals == [sum(steps)] == [path.stat().st_size]
        with pytest.raises(Exception, match=r"line 2.*never"):
            collect(
                lambda pipeline: pipeline | ReadFiles(write("a\n1\n", "good"))._for_command(reporter=name)
            )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"select": ["usr"]}, "no column 'usr'. Did you mean 'user'"),
        ({"select": [""]}, "select names the columns"),
        ({"types": {"usr": "int"}}, "no column 'usr'"),
        ({"select": "user", "types": {"n": "int"}}, "'n', which is not read"),
        ({"types": {"n": "integer"}}, "no type 'integer'"),
        ({"decimal_mark": ","}, "no decimal mark"),
        ({"format": "excel"}, "no format 'excel'"),
        ({"time": "n"}, "Give time to Summarize"),
        ({"follow": True}, "a folder or a glob"),
    ],
)
def test_a_wrong_call_fails_while_the_pipeline_is_built(write, arguments, message):
    with pytest.raises(UsageError, match=message):
        beam.Pipeline(FnApiRunner()) | ReadFiles(write("user,n\nann,1\n"), **arguments)


@pytest.mark.parametrize(("lines", "places"), [("bob\ncy,1\ndi\n", ["line 3", "line 5"]), ("", [])])
def test_rejects_can_be_written_as_they_are(write, tmp_path, lines, places):
    with beam.Pipeline(FnApiRunner()) as pipeline:
        read = pipeline | ReadFiles(write(f"user,n\nann,1\n{lines}"), select="user", rejects=True)
        read["rejects"] | WriteResults(str(tmp_path / "bad.jsonl"))
    assert [bad["place"] for bad in read_jsonl(tmp_path / "bad.jsonl")] == places


def test_a_command_whose_input_is_refused_leaves_no_temporary_folder(cli, write, tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    path = write("user\nann\n")
    cli(f"run {path} --distinct usr").assert_refused(2, "no column")
    assert list(folder.iterdir()) == []


def test_importing_the_package_loads_no_beam():
    code = (
        "import sys, beamsketch.connectors as c; print('ReadFiles' in dir(c), 'apache_beam' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "False"]
