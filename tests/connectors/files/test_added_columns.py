import csv
import json

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch._errors import UsageError

FORMATS = ["csv", "jsonl", "json", "parquet", "avro", "log"]
OLD = [{"user": "ann", "city": "Oslo"}, {"user": "bob", "city": "Rome"}]
NEW = [{"user": "cy", "city": "Oslo", "plan": "free"}, {"user": "di", "city": "Rome", "plan": "paid"}]


def save(path, rows):
    names = list(rows[0])
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
    elif path.suffix == ".avro":
        fields = [{"name": name, "type": "string"} for name in names]
        with path.open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, rows)
    elif path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([names, *(row.values() for row in rows)])
    elif path.suffix == ".log":
        path.write_text("#Fields: " + "\n".join(map(" ".join, [names, *(row.values() for row in rows)])))
    else:
        path.write_text(json.dumps(rows) if path.suffix == ".json" else "\n".join(map(json.dumps, rows)))


def notes(caplog):
    return [record.getMessage() for record in caplog.records if record.name.startswith("beamsketch")]


@pytest.mark.parametrize("old", FORMATS)
@pytest.mark.parametrize("new", FORMATS)
def test_a_column_that_a_file_lacks_is_null_and_noted_once(load, tmp_path, caplog, old, new):
    save(tmp_path / f"1.{old}", OLD)
    save(tmp_path / f"2.{new}", NEW)
    assert len(load(tmp_path, "user").rows) == 4
    assert notes(caplog) == []
    assert load(tmp_path, "plan").rows == [(None,), (None,), ("free",), ("paid",)]
    (note,) = notes(caplog)
    assert "'plan' is missing from 1 of 2 files" in note
    assert note.endswith(f"{tmp_path}/1.{old}.")
    with pytest.raises(UsageError, match="no column 'plann'"):
        load(tmp_path, "user", "plann")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "avro", "log"])
def test_without_select_every_file_has_every_column(load, tmp_path, caplog, suffix):
    save(tmp_path / f"1.{suffix}", OLD)
    save(tmp_path / f"2.{suffix}", NEW)
    rows = load(tmp_path, reads_all_columns=True).rows
    assert rows == [(row["user"], row["city"], row.get("plan")) for row in OLD + NEW]
    assert len(notes(caplog)) == 1


@pytest.mark.parametrize("text", ["Exported on Monday\nby the night job\n", "ed,Oslo,free\nfay,Rome,paid\n"])
def test_text_that_shares_no_column_is_refused(load, write, tmp_path, text):
    save(tmp_path / "1.csv", NEW)
    write(text, "2.txt")
    with pytest.raises(UsageError, match=r"2\.txt has no column 'user'.*shares no column"):
        load(tmp_path, "user", "plan")
