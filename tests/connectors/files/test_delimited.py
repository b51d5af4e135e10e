import codecs
import csv
import io
import json
import random
from collections import Counter

import pytest

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files import lines
from beamsketch.connectors.files.csv.scanner import MAX_QUOTED_BYTES

CLEAN = "user,city,n\nann,Zürich,3\n007,New York,12\nbob,,1\n"
ROWS = [("ann", "Zürich", 3), ("007", "New York", 12), ("bob", None, 1)]

AS_SAVED = {
    "clean": CLEAN,
    "mark": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": CLEAN.replace(",", ";").replace("3", "3,0"),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "aligned": 'user  city        n\n ann  Zürich      3\n 007  "New York"\t12 \n bob  ""  1\n',
    "all quoted": '"user","city","n"\n"ann", "Zürich" ,"3"\n"007","New York","12"\n"bob","","1"\n',
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "title": "Visits by user, city\n\n" + CLEAN,
    "padded title": "Visits,,\nExported,today,\n" + CLEAN,
    "title with a quote": '"Visits\n' + CLEAN,
    "comments": '# 5" disks\n# user,city,n\n' + CLEAN,
    "commented header": "# about\n# " + CLEAN,
    "header case": CLEAN.replace("user,city,n", " USER , City\xa0,N"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing on rows only": CLEAN.replace("\n", ",\n").replace("n,\n", "n\n", 1),
    "trailing on header only": CLEAN.replace("\n", ",\n", 1),
    "joined by cat": CLEAN.replace("007", "\ufeffuser,city,n\n007"),
    "index column": ",n,city,user\n0,3,Zürich,ann\n1,12,New York,007\n2,1,,bob\n",
    "numbered": "#,user,city,n\n1,ann,Zürich,3\n2,007,New York,12\n3,bob,,1\n",
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
@pytest.mark.parametrize("split_bytes", [None, 8])
def test_a_file_as_people_save_it(load, write, content, split_bytes):
    loaded = load(write(content), "user", "city", weight="n", split_bytes=split_bytes)
    assert (loaded.rows, loaded.rejects) == (ROWS, [])


def test_csv_spectrum(load, shared_data):
    paths = sorted((shared_data / "csv-spectrum" / "csvs").glob("*.csv"))
    assert len(paths) > 10
    for path in paths:
        expected = json.loads((path.parents[1] / "json" / f"{path.stem}.json").read_text())
        assert load(path, *expected[0]).rows == [tuple(v or None for v in row.values()) for row in expected]


def test_the_flights(load, shared_data):
    loaded = load(shared_data / "flights.csv.gz", "tailnum", time="time_hour", null_values=("NA",))
    tails = Counter(tail for tail, _ in loaded.rows)
    assert (len(loaded.rows), tails.pop(None), len(tails)) == (336_776, 2512, 4043)
    assert len({time for _, time in loaded.rows}) == 6936


def test_an_edge_list(load, shared_data):
    path = shared_data / "CA-GrQc.txt"
    edges = [tuple(line.split()) for line in path.read_text().splitlines() if line[0] != "#"]
    assert load(path, "a", "b", columns=("a", "b"), split_bytes=50_000).rows == edges
    assert load(path, "FromNodeId", "ToNodeId").rows == edges


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_quoted_line_breaks_across_splits_and_blocks(load, write, tiny_blocks, delimiter, line_end):
    rng = random.Random(3)
    pieces = ["a", "é", '"', delimiter, "\n", "\r\n", "\r", f"\n1{delimiter}x{delimiter}y\n"]
    text, rows, bad_lines = io.StringIO(newline=""), [], []
    text.write(delimiter.join("nab") + line_end)
    for number in range(200):
        cells = [str(number) if number % 17 else "bad", *("".join(rng.choices(pieces, k=3)) for _ in "ab")]
        if number % 17:
            rows.append((cells[1], cells[2], number))
        else:
            bad_lines.append(f"line {len(text.getvalue().encode().splitlines()) + 1}")
        record = io.StringIO(newline="")
        csv.writer(record, delimiter=delimiter).writerow(cells)
        text.write(record.getvalue()[:-2] + line_end)
    path = write(text.getvalue())
    for split_bytes in (None, 53):
        loaded = load(path, "a", "b", weight="n", split_bytes=split_bytes)
        assert (loaded.rows, loaded.places) == (rows, bad_lines)
    assert len(loaded.splits) > 50


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_malformed_text_reads_the_same_however_it_is_cut(load, write, tiny_blocks, delimiter):
    rng = random.Random(4)
    noise = rng.choices(["a", "b", " ", '"', '""', delimiter, "\n", "\r"], [6, 6, 1, 2, 1, 4, 3, 1], k=4000)
    path = write(f"x{delimiter}y\n" + f"1{delimiter}2\n" * 20 + "".join(noise))
    whole, cut = (load(path, "x", "y", delimiter=delimiter, split_bytes=size) for size in (None, 29))
    assert min(len(whole.rows), len(whole.rejects), len(cut.splits)) > 50
    assert (cut.rows, cut.places) == (whole.rows, whole.places)


def test_bad_rows_have_their_line_cause_and_text(load, write):
    path = write(b'a,b\n1,2\n3\n4,5,6\n"7"x,8\n9,\xe9\n10,11\n12,13\n14,15\n16,17\n"18,19\n20,21\n')
    loaded = load(path, "a", "b")
    assert [int(a) for a, _ in loaded.rows] == [1, 10, 12, 14, 16, 20]
    assert loaded.places == ["line 3", "line 4", "line 5", "line 6", "line 11"]
    assert [reject.row for reject in loaded.rejects] == ["3", "4,5,6", '"7"x,8', "9,\\xe9", '"18,19']
    causes = ["1 cell, not 2", "3 cells, not 2", "next quote", "--encoding", "does not close"]
    for reject, cause in zip(loaded.rejects, causes, strict=True):
        assert cause in reject.reason
        assert reject.file == str(path)


def test_a_shifted_cell_is_not_taken_for_a_trailing_delimiter(load, write):
    assert load(write("id,name,note\n1,Ann,\n2,Smith, Bob,\n"), "name").places == ["line 3"]


def test_a_stray_quote_in_tsv_is_a_character(load, write):
    path = write('name\tn\n"Weird" Al\t1\n"open\t2\nplain\t3\n')
    assert load(path, "name").rows == [('"Weird" Al',), ('"open',), ("plain",)]


def test_a_stray_quote_does_not_swallow_a_large_file(load, write):
    filler = "x" * 1000
    count = MAX_QUOTED_BYTES // 1000 + 10
    path = write('a,b\n1,"open\n' + f"2,{filler}\n" * count + '3,closed"\n')
    for split_bytes in (None, 500_000):
        loaded = load(path, "a", split_bytes=split_bytes)
        assert (loaded.rows, loaded.places) == ([("2",)] * count + [("3",)], ["line 2"])


def test_a_code_page_is_asked_for_and_not_guessed(load, write):
    path = write(CLEAN.encode("cp1252"))
    assert "--encoding cp1252" in load(path, "city").rejects[0].reason
    both = load(
        [path, write("\ufeff" + CLEAN, "marked")], "user", "city", weight="n", encoding="windows-1252"
    )
    assert both.rows == ROWS * 2
    with pytest.raises(DataError, match=r"line 1.*--encoding"):
        load(write("année,n\n1,2\n".encode("cp1252")), "année")


def test_an_undecodable_character_costs_one_row(load, write):
    path = write("a,b\n1,\ud800x\n2,y\n".encode("utf-16", "surrogatepass"))
    loaded = load(path, "b")
    assert (loaded.rows, loaded.places) == ([("y",)], ["line 2"])


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (CLEAN, "usr", "Did you mean 'user'"),
        ("Visits\n" + CLEAN.replace(",", ";"), "cty", "Did you mean 'city'"),
        (CLEAN, "bob", "no column 'bob'"),
        (CLEAN, "New", "no column 'New'"),
        (",user\n0,ann\n1,bob\n", "ann", "no column 'ann'"),
        ("user\nann\nbob\n", "ann", "no column 'ann'"),
        ("first name,city\nAnn Lee,Oslo\n", "first", "Did you mean 'first name'"),
        ("1,2\n3,4\n", "source", "--columns"),
        ("a,b,a\n1,2,3\n", "a", "columns 1 and 3"),
    ],
)
def test_a_wrong_name_never_finds_another_header(load, write, content, name, message):
    with pytest.raises(UsageError, match=message):
        load(write(content), name)


@pytest.mark.parametrize(
    ("content", "name", "values"),
    [
        ("name\nAnn Lee\nname\n#tag\n", "name", ["Ann Lee", "name", "#tag"]),
        ("full name\nAnn Lee\nBob Ray\n", "full name", ["Ann Lee", "Bob Ray"]),
        ("Report\n\nname\nann\n", "name", ["ann"]),
        ("id,ID\n1,2\n", "ID", ["2"]),
        ("a;b, c\n1;2, 3\n", "a", ["1"]),
        ('"two\nlines",b\n1,2\n', "two lines", ["1"]),
        ('a\n""\n\n1\n', "a", [None, "1"]),
        ('a b\n1 2\n# a "remark\n# end\n#tag 3\n', "a", ["1", "#tag"]),
        ("a,b\n", "a", []),
        ("\n \n", "a", []),
        ("# nothing today\n", "a", []),
        ("", "a", []),
    ],
)
def test_headers(load, write, content, name, values):
    loaded = load(write(content), name)
    assert (loaded.rows, loaded.rejects) == ([(value,) for value in values], [])


@pytest.mark.parametrize(
    ("content", "first"),
    [("1,2\n", "1"), ("% sym\n1  2\n", "1"), ("#tag,2\n", "#tag"), ("A,B\n1,2\n", "1"), ("x y;2\n", "x y")],
)
def test_named_columns(load, write, content, first):
    assert load(write(content), "a", "b", columns=("a", "b")).rows == [(first, "2")]


def test_named_columns_must_fit(load, write):
    for names in (("a",), ("a", "b")):
        with pytest.raises(UsageError, match=r"line 1 of .* has 3"):
            load(write("1,2,3\n"), "a", columns=names)
    with pytest.raises(UsageError, match="Did you mean 'source'"):
        load(write("1,2\n"), "sorce", columns=("source", "target"))
    assert load(write("Ann Lee\nBob Ray\n"), "name", columns=("name",)).rows == [("Ann Lee",), ("Bob Ray",)]


def test_the_delimiter_can_be_given(load, write):
    assert load(write("a:b,c\n1:2,3\n"), "b,c", delimiter=":").rows == [("2,3",)]


def test_a_files_own_dates_settle_day_and_month_for_every_split(load, write):
    path = write("t\n" + "01/02/1970\n" * 50 + "13/02/1970\n")
    days = [time // 86_400_000_000 for (time,) in load(path, time="t", split_bytes=40).rows]
    assert days == [31] * 50 + [43]
    assert "day_first" in load(write("t\n01/02/1970\n"), time="t").rejects[0].reason


@pytest.mark.parametrize("above", ["", "a,b\n" + "1,2\n" * 9000], ids=["first", "later"])
def test_an_endless_line_is_refused(load, write, monkeypatch, above):
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 50_000)
    with pytest.raises(DataError, match=f"line {above.count(chr(10)) + 1}: the row is longer"):
        load(write(above + "x" * 200_000), "a")


def test_a_long_cell_in_the_first_row(load, write):
    assert load(write(f"a,b\n{'x' * 300_000},1\n"), "a").rows == [("x" * 300_000,)]
    assert load(write(f"{'x' * 300_000},1\n"), "b", columns=("a", "b")).rows == [("1",)]


def test_no_encoding_is_asked_for_where_a_mark_would_override_it(load, write):
    (reject,) = load(write(codecs.BOM_UTF8 + CLEAN.encode("cp1252")), "city").rejects
    assert "mark says that it is UTF-8" in reject.reason
    assert "--encoding" not in reject.reason
