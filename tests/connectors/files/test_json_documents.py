import gzip
import json
import tracemalloc

import pytest

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files import lines
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.files.read import read

OBJECTS = [{"id": n, "user": {"name": f'Zoë "}}{{" \\{n}'}, "tags": [{"id": 0}, []]} for n in range(5)]
ROWS = [(each["id"], each["user"]["name"]) for each in OBJECTS]
TEXTS = [json.dumps(each, ensure_ascii=False) for each in OBJECTS]
LAYOUTS = {
    "array": json.dumps(OBJECTS),
    "indented array": json.dumps(OBJECTS, indent=2),
    "array without indent": json.dumps(OBJECTS, indent=0),
    "array of lines": "[" + ",\n".join(TEXTS) + "]\n",
    "two arrays": f"{json.dumps(OBJECTS[:2])}\n[]\n{json.dumps(OBJECTS[2:])}",
    "joined": "".join(TEXTS),
    "joined by cat": "\n".join(TEXTS[:3]) + "\n".join(TEXTS[3:]),
    "commas": ",\n".join(TEXTS),
    "indented": "\n\n".join(json.dumps(each, indent="\t") for each in OBJECTS),
    "wrapped": "\n".join(text.replace(', "tags"', ',\n "tags"') for text in TEXTS),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_as_people_save_it(load, write, tiny_blocks, text):
    saved = [text, f"\ufeff\n\n{text}\n\n\x1a", text.replace("\n", "\r\n"), text.replace("\n", "\r")]
    for content in (*saved, text.encode("utf-16"), text.encode("utf-16-be"), gzip.compress(text.encode())):
        loaded = load(write(content), "id", "user.name", split_bytes=50)
        assert (loaded.rows, loaded.rejects) == (ROWS, [])
    assert load(write(text.encode("cp1252")), "id", "user.name", encoding="cp1252").rows == ROWS
    every = load(write(text), reads_all_columns=True, keeps_nested=True)
    assert [row[:2] for row in every.rows] == ROWS


@pytest.mark.parametrize("reads_all", [False, True])
def test_objects_that_are_joined_far_down_a_file_of_lines(load, write, tiny_blocks, reads_all):
    path = write('{"id":0}\n' * 60 + '{"id":1}{"id":2} {"id":3}\nbad\n{"id":4}{"id":\n{"id":5}')
    loaded = load(path, "id", split_bytes=200, reads_all_columns=reads_all)
    assert (loaded.rows[59:], loaded.places) == ([(n,) for n in range(6)], ["line 62", "line 63"])
    assert load(path, "id", format="jsonl").places == ["line 61", "line 62", "line 63"]


@pytest.mark.parametrize("text", ["[]", " [\n]\n", "[][]"])
def test_an_empty_array_has_no_rows(load, write, text):
    assert load(write(text, "input.json"), "id").rows == []


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_bad_record_has_its_line_and_costs_no_other(load, write, tiny_blocks, line_end):
    records = [
        '{\n  "id": 1\n }',
        '{\n  "id": two\n }',
        "null",
        '{\n  "id": "open\n }',
        '{\n  "id": 2\n }',
        '{\n  "id": 9',
        '{\n  "id": 9,\n  "in": [\n   {"id": 9}\n }',
        '[{"id": 9}]',
        '{"id": 3}',
    ]
    text = "[\n " + ",\n ".join(records) + "\n]"
    loaded = load(write(text.replace("\n", line_end)), "id")
    assert loaded.rows == [(1,), (2,), (3,)]
    assert loaded.places == [f"line {number}" for number in (5, 8, 9, 15, 17, 22)]
    assert loaded.rejects[0].row == records[1].replace("\n", line_end)


@pytest.mark.parametrize("text", ['[{"id":1},{"id":2}', '[{"id":1},{"id', '[{"id":1},{"id":2{"id":3}]'])
def test_an_array_that_does_not_close_stops_the_run(load, write, text):
    with pytest.raises(DataError, match="ends inside its JSON array"):
        load(write(text), "id")


def test_a_record_that_lacks_its_last_brace_costs_no_other_on_its_line(load, write):
    loaded = load(write('[{"id":1,{"id":2},{"id":3},{"id":4]'), "id")
    assert (loaded.rows, loaded.places) == ([(2,), (3,)], ["line 1"] * 2)


def test_deep_nesting_is_not_taken_for_damage(load, write):
    record = '{"a": {"b": ' + "[" * 100 + "]" * 100 + '}, "c":\n{"id": 9}, "id": 1}'
    loaded = load(write(f"[\n{record}]"), "id")
    assert (loaded.rows, loaded.rejects) == ([(1,)], [])


def test_the_limit_is_on_a_record_and_not_on_a_line(load, write, monkeypatch, tiny_blocks):
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 500)
    assert len(load(write(json.dumps(OBJECTS * 20)), "id").rows) == 100
    with pytest.raises(DataError, match=r"line 2: .* longer than the limit"):
        load(write('[{"id": 1},\n' + json.dumps({"rows": OBJECTS * 20}) + "]"), "id")


def test_a_missing_key(load, write):
    with pytest.raises(UsageError, match=r"Did you mean 'user\.name'"):
        load(write(LAYOUTS["indented array"]), "user.nam")
    with pytest.raises(DataError, match=r"jq -c '\.page\.rows\[\]'"):
        load(write(json.dumps({"page": {"rows": OBJECTS}}, indent=1)), "user.name")


def test_ten_times_the_rows_take_no_more_memory(write, tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1 << 20)
    spec, peaks = RowSpec(("a",)), []
    for rows in (10, 40_000, 400_000):
        path = write(b"[" + b",".join([b'{"a":1,"b":"' + b"x" * 100 + b'"}'] * rows) + b"]")
        tracemalloc.start()
        (split,) = plan(FileOptions((str(path),)), spec, workers=1, scratch=str(tmp_path))
        assert sum(batch.size for batch in read(split, spec)) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
