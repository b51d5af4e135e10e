import io
from datetime import UTC, datetime

import fastavro
import pytest

from beamsketch._errors import DataError, UsageError

USER = {"type": "record", "name": "User", "fields": [{"name": "id", "type": "string"}]}
SCHEMA = {
    "type": "record",
    "name": "Visit",
    "namespace": "shop",
    "fields": [
        {"name": "user", "type": ["null", USER]},
        {"name": "friend", "type": ["null", "User"], "default": None},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "n", "type": ["null", "long"]},
    ],
}


def visits(codec="deflate", count=500):
    records = [
        {
            "user": {"id": f"u{n}"} if n % 2 else None,
            "at": datetime.fromtimestamp(n, UTC),
            "n": n % 100 or None,
        }
        for n in range(1, count + 1)
    ]
    stored = io.BytesIO()
    fastavro.writer(stored, SCHEMA, records, codec, sync_interval=200, sync_marker=b"0123456789abcdef")
    return stored.getvalue()


@pytest.mark.parametrize("codec", ["null", "deflate"])
@pytest.mark.parametrize("split_bytes", [None, 300])
def test_records_and_their_numbers(load, write, codec, split_bytes):
    loaded = load(
        write(visits(codec)), "user.id", "friend.id", time="at", weight="n", split_bytes=split_bytes
    )
    assert loaded.rows == [
        (f"u{n}" if n % 2 else None, None, n * 10**6, n % 100) for n in range(501) if n % 100
    ]
    assert loaded.places == [f"row {n}" for n in range(100, 501, 100)]
    assert (len(loaded.splits) > 5) == bool(split_bytes)


def test_a_field_inside_a_list_is_refused(load, tmp_path):
    item = {"type": "record", "name": "item", "fields": [{"name": "a", "type": "string"}]}
    field = {"name": "l", "type": ["null", {"type": "array", "items": item}]}
    with open(path := tmp_path / "lists.avro", "wb") as file:
        fastavro.writer(file, {"type": "record", "name": "row", "fields": [field]}, [{"l": [{"a": "x"}]}])
    with pytest.raises(UsageError, match="add --explode l"):
        load(str(path), "l.a")


def test_faults(load, write):
    assert load(write(visits(count=0)), "n").rows == []
    with pytest.raises(UsageError, match=r"Did you mean 'user\.id'"):
        load(write(visits()), "user_id")
    with pytest.raises(DataError, match="cannot be read as Avro"):
        load(write(visits()[:-30]), "n")


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "snappy", "xz", "zstandard"])
def test_every_codec_in_the_specification(load, write, codec):
    loaded = load(write(visits(codec, count=99)), "n", split_bytes=300)
    assert loaded.rows == [(n,) for n in range(1, 100)]
