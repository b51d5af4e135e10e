"""Messages from Confluent's own serializers, through the parser of a Kafka source, with no broker."""

import base64
import datetime as dt
import json
import pickle
import random
import uuid
from decimal import Decimal
from types import SimpleNamespace

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, timestamp_pb2

from beamsketch._errors import UsageError
from beamsketch.connectors.kafka.registry.avro import AvroDecoder
from beamsketch.connectors.kafka.registry.errors import RegistryUnavailable
from beamsketch.connectors.kafka.source import ReadKafka
from tests.connectors.registry.stand_in import Registry, record

TOPIC = "kafka://127.0.0.1:1/events"
CLICK = record("Click", user="string", n="int")
NOON = dt.datetime(2024, 5, 1, 12, tzinfo=dt.UTC)
USER_INFO = "schema.registry.basic.auth.user.info"


@pytest.fixture
def registry():
    registry = Registry()
    yield registry
    registry.close()


def parser_of(registry, select, **options):
    return ReadKafka(TOPIC, select=select, schema_registry=registry and registry.url, **options)._parser


def parse(parser, messages, keys=None):
    """The rows as tuples, and the reasons by index. A message is its bytes and its headers."""
    records = [
        SimpleNamespace(
            headers=lambda headers=headers: headers,
            key=lambda at=at: keys and keys[at],
            partition=lambda: 3,
            offset=lambda at=at: at,
        )
        for at, (_, headers) in enumerate(messages)
    ]
    batch = parser.parse([value for value, _ in messages], str, records=records)
    rows = batch.to_arrow().to_pylist()
    return rows if parser.spec.reads_all_columns else [tuple(row.values()) for row in rows], dict(
        batch.faults
    )


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


def test_schemas_evolve_and_formats_mix_within_a_batch(registry, caplog):
    first = registry.avro(CLICK)
    second = registry.avro(record("Click", page=["null", "string"], n="long", user="string"), in_header=True)
    as_json = registry.serializer(JSONSerializer, json.dumps({"title": "Click", "type": "object"}))
    value, [(_, guid)] = second({"user": "c", "n": 3, "page": None})
    messages = [
        first({"user": "a", "n": 1}),
        second({"user": "b", "n": 2**40, "page": "/"}),
        (guid + value, None),
        as_json({"user": "d", "n": 4.5}),
        (b'{"user": "e"}', None),
        first({"user": "f", "n": -6}),
    ]
    parser = parser_of(registry, ["user", "n", "page"])
    expected = [("a", 1, None), ("b", 2**40, "/"), ("c", 3, None), ("d", 4.5, None), ("e", None, None)]
    for _ in range(2):
        assert parse(parser, messages) == ([*expected, ("f", -6, None)], {})
    assert registry.lookups == 3
    assert caplog.text.count("has no field 'page'") == 1


INNER = record("Inner", x=["null", "bytes"], e={"type": "enum", "name": "E", "symbols": ["A", "B"]})
PRICE = logical("bytes", "decimal", precision=30, scale=2)
TYPES = {
    "bytes": ("bytes", [b"\xff\0", b""]),
    "float": (["float", "null"], [1.5, None]),
    "boolean": ("boolean", [True, False]),
    "nothing": ("null", [None, None]),
    "decimal": (["null", PRICE], [Decimal("-1.28"), None, Decimal("1.28"), Decimal(0), Decimal(-(10**25))]),
    "instant": (logical("long", "timestamp-millis"), [NOON]),
    "local": (["null", logical("long", "local-timestamp-micros")], [NOON.replace(tzinfo=None), None]),
    "date": (logical("int", "date"), [NOON.date()]),
    "time": (logical("int", "time-millis"), [NOON.time()]),
    "uuid": (logical("string", "uuid"), [str(uuid.UUID(int=7))]),
    "record": (["null", INNER], [None, {"x": b"\xfe", "e": "B"}, {"x": None, "e": "A"}]),
    "records": (["null", {"type": "array", "items": INNER}], [[{"x": b"a", "e": "B"}], None, []]),
    "lists": ({"type": "array", "items": {"type": "array", "items": ["null", "int"]}}, [[[1, None], []], []]),
    "twice": (record("Pair", a=INNER, b="Inner"), [{"a": {"x": b"", "e": "A"}, "b": {"x": None, "e": "B"}}]),
}


@pytest.mark.parametrize("other", ["int", {"type": "fixed", "name": "F", "size": 1}], ids=["batch", "single"])
@pytest.mark.parametrize("name", TYPES)
def test_both_avro_decoders_give_what_was_written(registry, monkeypatch, name, other):
    if other == "int":
        monkeypatch.delattr(AvroDecoder, "_decode_one")
    kind, values = TYPES[name]
    write = registry.avro(record("R", v=kind, other=other))
    messages = [write({"v": value, "other": 1 if other == "int" else b"x"}) for value in values]
    assert parse(parser_of(registry, "v"), messages) == ([(value,) for value in values], {})


def test_avro_references_maps_and_all_columns(registry):
    registry.client.register_schema("geo", Schema(json.dumps(record("a.Geo", city="string")), "AVRO"))
    geo = SchemaReference("a.Geo", "geo", 1)
    registry.client.register_schema("user", Schema(json.dumps(record("a.User", geo="Geo")), "AVRO", [geo]))
    tags = ["null", {"type": "map", "values": ["null", "long"]}]
    schema = record("Click", user=["null", "a.User"], tags=tags)
    write = registry.avro(schema, [SchemaReference("a.User", "user", 1)])
    messages = [
        write({"user": {"geo": {"city": "Oslo"}}, "tags": {"a.b": 1, "c": None}}),
        write({"user": None, "tags": None}),
    ]
    assert parse(parser_of(registry, ["user.geo.city", "tags.a.b"]), messages) == (
        [("Oslo", 1), (None, None)],
        {},
    )
    assert parse(parser_of(registry, None), messages)[0][0] == {
        "user.geo.city": "Oslo",
        "tags": [("a.b", 1), ("c", None)],
    }
    del registry.subjects["geo"]
    assert "does not know version 1 of 'geo'" in parse(parser_of(registry, "tags"), messages)[1][0]


def test_a_nested_field_of_the_type_null(registry):
    write = registry.avro(record("R", inner=record("Inner", n="int", nothing="null")))
    assert parse(parser_of(registry, "inner.n"), [write({"inner": {"n": 1, "nothing": None}})]) == (
        [(1,)],
        {},
    )


def test_avro_unions_and_recursion(registry):
    either = registry.avro([CLICK, record("View", page="string", user="string")])
    chain = registry.avro(record("Link", user=["int", "string"], next=["null", "Link"]))
    messages = [
        either({"user": "a", "n": 1}),
        either({"user": "b", "page": "/"}),
        chain({"user": 7, "next": {"user": "c", "next": None}}),
    ]
    found = parse(parser_of(registry, ["user", "page", "next.user"]), messages)
    assert found == ([("a", None, None), ("b", "/", None), (7, None, "c")], {})


def protobuf_types():
    field = descriptor_pb2.FieldDescriptorProto
    geo = descriptor_pb2.FileDescriptorProto(name="shop/geo.proto", package="shop", syntax="proto3")
    geo.message_type.add(name="Geo").field.add(name="city", number=1, type=field.TYPE_STRING)
    file = descriptor_pb2.FileDescriptorProto(name="click.proto", package="shop", syntax="proto3")
    file.dependency.extend([geo.name, timestamp_pb2.DESCRIPTOR.name])
    click = file.message_type.add(name="Click")
    click.field.add(name="n", number=1, type=field.TYPE_SINT32)
    click.field.add(name="geo", number=2, type=field.TYPE_MESSAGE, type_name=".shop.Geo")
    click.field.add(name="at", number=3, type=field.TYPE_MESSAGE, type_name=".google.protobuf.Timestamp")
    nested = file.message_type.add(name="Outer").nested_type.add(name="Nested")
    nested.field.add(name="n", number=5, type=field.TYPE_INT64)
    pool = descriptor_pool.DescriptorPool()
    for each in (timestamp_pb2.DESCRIPTOR.serialized_pb, geo.SerializeToString(), file.SerializeToString()):
        pool.AddSerializedFile(each)
    names = ("shop.Click", "shop.Outer.Nested")
    return [message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in names]


PROTO_TEXTS = (
    'syntax = "proto3"; package shop; message Geo { string city = 1; }',
    """syntax = "proto3"; package shop;
    import "shop/geo.proto"; import "google/protobuf/timestamp.proto";
    import "confluent/meta.proto"; import "confluent/type/decimal.proto"; import "google/type/date.proto";
    message Click { sint32 n = 1; Geo geo = 2; google.protobuf.Timestamp at = 3; }
    message Outer { message Nested { int64 n = 5 [(confluent.field_meta).doc = "A count"]; } }""",
)


@pytest.mark.parametrize("as_text", [False, True])
def test_protobuf_with_references_and_nested_types(registry, as_text):
    click, nested = protobuf_types()
    messages = [
        registry.serializer(ProtobufSerializer, type(message), in_header=in_header)(message)
        for message in (click(n=-1, geo={"city": "Oslo"}, at=NOON), click(), nested(n=9))
        for in_header in (False, True)
    ]
    messages += [(messages[0][0][:-1], None), (messages[0][0][:5] + b"\2\x10", None)]
    if as_text:
        for schema, text in zip(registry.schemas, PROTO_TEXTS, strict=True):
            schema["schema"] = text
    rows, faults = parse(parser_of(registry, ["n", "geo.city", "at"]), messages)
    assert rows == [*[(-1, "Oslo", NOON)] * 2, *[(0, None, None)] * 2, *[(9, None, None)] * 2]
    assert "does not fit its schema" in faults[6]
    assert "names no type" in faults[7]


def test_a_bad_message_spoils_only_itself(registry):
    write = registry.avro(CLICK)
    messages = [write({"user": f"u{n}", "n": n}) for n in range(200)]
    prefix = messages[0][0][:5]
    broken = registry.client.register_schema("broken", Schema('{"type": "recrod"}', "AVRO"))
    bad = {
        3: (b"\0\0\0\0\x63abc", "does not know the schema id 99"),
        4: (b"\1" + bytes(20), "does not know the schema GUID"),
        50: (prefix + b"\x20a", "does not fit its schema 1"),
        51: (prefix + b"\2\xff\2", "does not fit its schema 1"),
        60: (b"\0\0", "ends inside the id"),
        61: (None, "is empty"),
        199: (b"\0" + broken.to_bytes(4), "the schema 2 cannot be read"),
    }
    for at, (value, _) in bad.items():
        messages[at] = value, None
    rows, faults = parse(parser_of(registry, ["user", "n"]), messages)
    assert rows == [(f"u{n}", n) for n in range(200) if n not in bad]
    for at, (_, reason) in bad.items():
        assert reason in faults[at]


def test_no_damage_makes_the_parser_raise(registry):
    write = registry.avro(record("R", **{name: TYPES[name][0] for name in ("decimal", "lists", "record")}))
    click = protobuf_types()[0]
    sound = [
        write({"decimal": Decimal("1.25"), "lists": [[1, 2]], "record": {"x": b"ab", "e": "B"}})[0],
        registry.serializer(ProtobufSerializer, click)(click(n=5, geo={"city": "Oslo"}, at=NOON))[0],
    ]
    rng, messages = random.Random(0), []
    for value in map(bytearray, sound * 300):
        value[rng.randrange(5, len(value))] = rng.randrange(256)
        messages.append((bytes(value), None))
    rows, faults = parse(parser_of(registry, ["decimal", "lists", "record.e", "n", "geo.city"]), messages)
    assert min(len(rows), len(faults)) > 50
    assert len(rows) + len(faults) == len(messages)


@pytest.mark.parametrize(
    "failure",
    [
        (503, {"error_code": 50301, "message": "Later"}),
        (404, b"<html>"),
        (200, b"<html>"),
        (200, {}),
        (429, b""),
    ],
)
def test_a_registry_that_fails_makes_no_bad_row(registry, failure):
    known = [registry.avro(CLICK)({"user": "a", "n": 1})]
    new = [registry.avro(record("Click", user="string"))({"user": "b"})]
    parser = parser_of(registry, "user")
    parse(parser, known)
    registry.failure = failure
    assert parse(parser, known) == ([("a",)], {})
    with pytest.raises(RegistryUnavailable, match=registry.url):
        parse(parser, known + new)
    registry.failure = None
    assert parse(parser, known + new) == ([("a",), ("b",)], {})


def test_secrets_reach_only_the_registry(registry, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    messages = [registry.avro(CLICK)({"user": "a", "n": 1})]
    registry.user_info = "me:opensesame"
    source = ReadKafka(TOPIC, select="user", schema_registry=registry.url, secrets={USER_INFO: "LOGIN"})
    assert USER_INFO not in source._topic.client_settings()
    monkeypatch.setenv("LOGIN", "me:opensesamf")
    with pytest.raises(RegistryUnavailable, match="credentials") as refused:
        source._parser.registry.check()
    monkeypatch.setenv("LOGIN", registry.user_info)
    source._parser.registry.check()
    graph = pickle.dumps(source._feed())
    assert parse(pickle.loads(graph)._parser, messages) == ([("a",)], {})
    for secret in ("opensesam", base64.b64encode(b"me:opensesam").decode()):
        assert secret not in f"{refused.value} {caplog.text} {graph}"


@pytest.mark.parametrize(
    "options",
    [
        {"schema_registry": "http://me:opensesame@127.0.0.1:1"},
        {"schema_registry": "127.0.0.1:1/opensesame"},
        {"settings": {USER_INFO: "me:opensesame"}},
        {"settings": {"schema.registry.bearer.auth.token": "opensesame"}},
    ],
)
def test_a_secret_that_would_be_stored_is_refused(options):
    with pytest.raises(UsageError) as refused:
        ReadKafka(TOPIC, **options)
    assert "opensesame" not in str(refused.value)


def test_framed_messages_are_read_once_the_registry_is_named(registry):
    messages = [registry.avro(CLICK, in_header=each)({"user": "a", "n": 1}) for each in (False, True)]
    for source, advice in (
        (ReadKafka(TOPIC, select="user"), "schema_registry=URL"),
        (ReadKafka(TOPIC, columns=["user", "n"])._for_command(has_windows=True), "--schema-registry URL"),
    ):
        _, faults = parse(source._parser, [*messages, (b"{", None)])
        assert [advice in reason for reason in faults.values()] == [True, True, False]
    assert parse(parser_of(registry, "user"), messages) == ([("a",)] * 2, {})


@pytest.mark.parametrize(("value", "options"), [(b'{"n": "1"}', {}), (b"1", {"columns": ["n"]})])
def test_keys_partitions_and_headers_are_columns(value, options):
    names = ["n", "_kafka.key", "_kafka.partition", "_kafka.offset", "_kafka.headers.app.id"]
    messages = [(value, [("app.id", b"old"), ("app.id", b"web")]), (value, None), (value, [("app.id", None)])]
    rows, _ = parse(parser_of(None, names, **options), messages, ["é".encode(), None, b"\xff"])
    assert rows == [("1", "é", 3, 0, "web"), ("1", None, 3, 1, None), ("1", "\\xff", 3, 2, None)]


def test_the_fields_of_keys_are_columns(registry):
    keys = [
        registry.avro(record("Key", id="long"), field=MessageField.KEY)({"id": 7})[0],
        registry.avro({"type": "string"}, field=MessageField.KEY)("a")[0],
        b'{"id": 8}',
        None,
        b"plain",
    ]
    parser = parser_of(registry, ["_kafka.key.id", "_kafka.key.value"])
    rows, faults = parse(parser, [(b"{}", None)] * 5, keys)
    assert rows == [(7, None), (None, "a"), (8, None), (None, None)]
    assert faults[4].startswith("in the key: ")
