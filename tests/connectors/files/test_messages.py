import random

import pytest

from beamsketch._errors import UsageError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.messages import MessageParser

SPEC = RowSpec(("id",), weight="n")
CSV = {"format": "csv", "columns": ("id", "n")}


def parsed(payloads, **settings):
    batch = MessageParser("topic", SPEC, **settings).parse(payloads, str)
    rows, bad = batch.rows, batch.faults
    ids = rows.columns["id"]
    return list(
        zip(ids if isinstance(ids, list) else ids.to_pylist(), rows.weights.tolist(), strict=True)
    ), bad


def test_json_messages():
    one = b'{"id":"a","n":1}'
    payloads = [
        one,
        None,
        b'{\r\n "id": "b",\n "n": 2\n}\n',
        b"",
        one + b"\n" + one,
        b'{"id":"x\ny","n":1}',
        b"{}",
    ]
    rows, bad = parsed(payloads)
    assert rows == [("a", 1), ("b", 2)]
    assert [index for index, _ in bad] == [1, 3, 4, 5, 6]


def test_csv_messages():
    rows, bad = parsed([b"id,n", b'"open,1', b'b",2\r\n', b'"c\nd",3', b"e,4\nf,5", b"", b"g", b"h,6"], **CSV)
    assert rows == [('b"', 2), ("c\nd", 3), ("h", 6)]
    assert [index for index, _ in bad] == [0, 1, 4, 5, 6]


@pytest.mark.parametrize(("good", "settings"), [(b'{"id":"a\\u00e9","n":12}', {}), (b'"a,b",12', CSV)])
def test_a_message_never_affects_its_neighbours(good, settings):
    rng = random.Random(6)
    payloads = []
    for _ in range(400):
        at = rng.randrange(len(good) + 1)
        noise = bytes(rng.choices(b'"\\\n\r,{}\xff\x00 1', k=rng.randrange(3)))
        payloads.append(good[:at] + noise + good[at:] * rng.randrange(2))
    alone = [parsed([payload], **settings) for payload in payloads]
    rows, bad = parsed(payloads, **settings)
    assert min(len(rows), len(bad)) > 50
    assert rows == [row for found, _ in alone for row in found]
    assert bad == [(index, reason) for index, (_, found) in enumerate(alone) for _, reason in found]


def test_an_empty_call_checks_the_arguments():
    assert parsed([]) == parsed([], **CSV) == ([], [])
    for settings in ({"format": "csv"}, {"format": "avro"}, {"format": "csv", "columns": ("idd", "n")}):
        with pytest.raises(UsageError):
            parsed([], **settings)


def test_no_encoding_is_asked_for_since_messages_take_none():
    _, [(_, reason)] = parsed([b"caf\xe9,1"], **CSV)
    assert reason.endswith("a message must be sent in UTF-8")
