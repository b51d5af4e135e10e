"""Messages from Confluent's serializers through a real broker. The registry is a stand-in."""

import json

import pytest

from beamsketch.connectors.kafka.source import ReadKafka
from tests.connectors.registry.stand_in import Registry, record
from tests.streaming.engines import eventually
from tests.streaming.test_kafka_feed import Reader

CLICK = record("Click", user="string")


@pytest.fixture
def registry():
    registry = Registry()
    yield registry
    registry.close()


def test_a_registry_that_is_down_holds_the_stream(topic, registry, caplog):
    write = registry.avro(CLICK)
    topic.send(0, [write({"user": user})[0] for user in "abc"] + [b"\0\0\0\0\x63"])
    registry.failure = 503, b""
    reader = Reader(ReadKafka(topic.url, select="user", schema_registry=registry.url))

    def has_warned():
        assert reader.poll() == []
        return "is unavailable" in caplog.text

    eventually(has_warned, 60)
    for _ in range(3):
        assert reader.poll() == []
        assert reader.position["0"] <= 0
        assert not reader.is_caught_up()
    registry.failure = None
    assert reader.drain(4) == ["a", "b", "c"]
    assert [reject.reason for reject in reader.rejects] == [
        "the schema registry does not know the schema id 99"
    ]
    reader.feed.close()


def test_the_command_reads_evolving_avro_by_key_and_header(command, topic, registry):
    old = registry.avro(CLICK)
    new = registry.avro(record("Click", page="string", user="string"), in_header=True)
    topic.send(0, [old({"user": user})[0] for user in "abc"], key=b"shop", headers={"app": "web"})
    for user in "cd":
        value, headers = new({"user": user, "page": "/"})
        topic.send(0, [value], key=b"shop", headers=[*headers, ("app", b"ios")])
    registry.user_info = "me:opensesame"
    job = command(
        f"run {topic.url} --schema-registry {registry.url} --by _kafka.key,_kafka.headers.app --distinct user"
        " --kafka-secret schema.registry.basic.auth.user.info=LOGIN --window 1000d --stop-after-idle 3s"
        " --output-format jsonl",
        LOGIN=registry.user_info,
    ).finish()
    rows = map(json.loads, job.out.splitlines())
    found = {(row["_kafka.key"], row["_kafka.headers.app"]): row["estimate"] for row in rows}
    assert found == {("shop", "web"): 3, ("shop", "ios"): 2}
    assert "opensesame" not in job.err
