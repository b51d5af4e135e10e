"""Messages from Confluent's serializers through a real broker.

The registry is Apicurio's, except where a test needs one that fails, asks for a password or gives GUIDs.
"""

import json

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer

from beamsketch.connectors.kafka.source import ReadKafka
from scripts.services import SchemaRegistry
from tests.connectors.registry.stand_in import Producers, Registry, record
from tests.connectors.registry.test_messages import protobuf_types
from tests.streaming.engines import eventually
from tests.streaming.test_kafka_feed import Reader

CLICK = record("Click", user="string")
JSON_SCHEMA = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Click", "type": "object"}


@pytest.fixture
def registry():
    registry = Registry()
    yield registry
    registry.close()


@pytest.fixture(scope="module")
def apicurio(tmp_path_factory):
    with SchemaRegistry(tmp_path_factory.mktemp("schema-registry")) as server:
        yield server


def test_three_formats_with_references_from_a_real_registry(command, topic, apicurio):
    avro, protobuf, plain = (Producers(apicurio.url, name) for name in ("avro", "protobuf", "json"))
    avro.client.register_schema("geo", Schema(json.dumps(record("a.Geo", city="string")), "AVRO"))
    geo = [SchemaReference("a.Geo", "geo", 1)]
    old = avro.avro(record("Click", geo="a.Geo"), geo)
    new = avro.avro(record("Click", page=["null", "string"], geo="a.Geo"), geo)
    click, _ = protobuf_types()
    messages = [
        old({"geo": {"city": "Oslo"}}),
        new({"geo": {"city": "Oslo"}, "page": "/"}),
        protobuf.serializer(ProtobufSerializer, click)(click(n=1, geo={"city": "Lima"})),
        plain.serializer(JSONSerializer, json.dumps(JSON_SCHEMA))({"geo": {"city": "Pune"}}),
    ]
    topic.send(0, [value for value, _ in messages] + [b"\0\0\0\x27\x0f"])
    job = command(
        f"run {topic.url} --schema-registry {apicurio.url} --by geo.city --count '*' --window 1000d"
        " --stop-after-idle 3s --output-format jsonl"
    ).finish()
    counts = {row["geo.city"]: row["estimate"] for row in map(json.loads, job.out.splitlines())}
    assert counts == {"Oslo": 2, "Lima": 1, "Pune": 1}
    assert "does not know the schema id 9999" in job.err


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
