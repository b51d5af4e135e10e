import csv
import io

import pytest

CELLS = ['the "big" one', '5"', "a,b\\", 'x","y', '{"k": "\\n"}', 'two\n"lines"', "C:\\dir\\", '"', "plain"]


def as_spark_writes(cell, delimiter):
    if not any(character in cell for character in f'"\n{delimiter}'):
        return cell
    return '"' + cell.replace("\\", "\\\\").replace('"', '\\"') + '"'


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize("columns", [None, ("title", "n")])
@pytest.mark.parametrize("split_bytes", [None, 40])
def test_backslashes_as_spark_writes_them(load, write, delimiter, columns, split_bytes):
    rows = [(cell, str(n)) for n, cell in enumerate(CELLS * 3)]
    text = "" if columns else f"title{delimiter}n\n"
    text += "".join(f"{as_spark_writes(cell, delimiter)}{delimiter}{n}\n" for cell, n in rows)
    loaded = load(write(text), "title", "n", columns=columns, split_bytes=split_bytes)
    assert (loaded.rows, loaded.rejects) == (rows, [])


@pytest.mark.parametrize("cell", ['the "big" one', '5"', 'x","y', 'a", b'])
def test_the_first_escape_may_come_late(load, write, cell):
    text = "title,n\n" + "plain,1\n" * 20_000 + f'{as_spark_writes(cell, ",")},2\n"a,b",3\n'
    loaded = load(write(text), "title", split_bytes=50_000)
    assert (loaded.rows[-3:], loaded.rejects) == ([("plain",), (cell,), ("a,b",)], [])


@pytest.mark.parametrize("damage", ["", '"a\\"b",0\r\n'])
def test_backslashes_in_standard_csv_stay_as_they_are(load, write, damage):
    rows = [(cell, "1") for cell in ("C:\\dir\\", "\\\\server\\share\\", "\\\\a", 'a\\"b', '\\"', *CELLS)]
    text = io.StringIO(newline="")
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows([("path", "n"), *rows])
    assert load(write(text.getvalue() + damage + "z,9\n"), "path", "n").rows[: len(rows)] == rows
