"""Lists in JSON give the same items whether the scanner or Python reads them."""

import json
import random
from collections import Counter

import pyarrow as pa
import pytest

from beamsketch.connectors import ReadFiles
from beamsketch.connectors.files.json.scanner import JsonScanner
from beamsketch.connectors.files.lines import whole_lines
from beamsketch.transforms import Summarize
from tests.running import as_dicts, collect

TEXTS = ["a", "", "],", '"}', "\\", '\\"', "é😀", "[{", "\n"]


def scanned(cells, fields=None, **layout):
    text = "".join(json.dumps({"v": cell, "after": [1]}, **layout) + "\n" for cell in cells)
    found = JsonScanner(["v"], item_fields=fields and {"v": fields}).scan(whole_lines(text.encode(), True), 0)
    assert not found.faults
    return found.columns["v"]


@pytest.mark.parametrize("layout", [{}, {"separators": (",", ":")}, {"separators": (" ,\t", " : ")}])
@pytest.mark.parametrize("items", [TEXTS, [0, -7, 2**63 - 1], [0.5, -1e300], [True, False], [None]])
def test_lists_of_single_values_are_scanned(items, layout):
    rng = random.Random(0)
    cells = [None, [], *(rng.choices([*items, None], k=rng.randrange(4)) for _ in range(200))]
    column = scanned(cells, **layout)
    assert isinstance(column, pa.ListArray)
    assert repr(column.to_pylist()) == repr(cells)


def test_only_the_named_fields_of_records_are_kept():
    cells = [
        [{"by": {"name": text, "age": 3}, "files": [text, "x"], "note": {"deep": [text]}}, None, 7]
        for text in TEXTS
    ]
    nothing = {"by.name": None, "files": None}
    assert scanned([*cells, []], ["files", "by.name"]).to_pylist() == [
        *([{"by.name": text, "files": [text, "x"]}, nothing, nothing] for text in TEXTS),
        [],
    ]


@pytest.mark.parametrize(
    ("cells", "fields"),
    [
        ([[1, "1"]], None),
        ([[2**70]], None),
        ([[2**53 + 1, 0.5]], None),
        ([[1], 1], None),
        ([[1], {"a": 1}], None),
        ([[[1]]], None),
        ([[{"a": 1}]], None),
        ([["\ud83d"]], None),
        ([[{"a": 1}, {"a": "1"}]], ["a"]),
        ([[{"a": {"b": 1}}]], ["a"]),
        ([[{"a": [{"b": 1}]}]], ["a.b"]),
        ([[{"a": 1}]], ["a", "lacking"]),
    ],
)
def test_what_no_one_type_holds_comes_whole_from_python(cells, fields):
    assert repr(scanned(cells, fields)) == repr(cells)


@pytest.mark.parametrize(
    ("options", "fields"),
    [
        ({"explode": "commits"}, ("by.name",)),
        ({"explode": "commits", "where": "commits.size > 2"}, ("by.name", "size")),
        (
            {"explode": ["commits", "commits.files"], "where": "commits.files.kind = 'py'"},
            ("by.name", "files"),
        ),
        ({"explode": "commits", "where": "commits['size'] > 2"}, None),
    ],
)
def test_a_job_counts_the_items_that_python_finds(options, fields, write):
    rng = random.Random(1)

    def commit():
        files = [{"kind": rng.choice(["py", "md"])} for _ in range(rng.randrange(3))]
        return {"by": {"name": rng.choice(TEXTS[2:])}, "size": rng.randrange(5), "files": files}

    rows = [{"commits": [commit() for _ in range(rng.randrange(4))]} for _ in range(300)]
    path = write("".join(json.dumps(row) + "\n" for row in rows))
    summary = Summarize([{"kind": "top", "column": "commits.by.name"}], **options)
    read = ReadFiles(path, needed_by=summary)
    assert read._spec.item_fields.get("commits") == fields
    expected = Counter()
    for each in (each for row in rows for each in row["commits"]):
        if "files" in options.get("where", ""):
            expected[each["by"]["name"]] += each["files"].count({"kind": "py"})
        else:
            expected[each["by"]["name"]] += "where" not in options or each["size"] > 2
    results = collect(lambda pipeline: as_dicts(pipeline | read | summary))
    assert {row["item"]: row["estimate"] for row in results} == expected
