"""The parser of Kafka messages on the same events as JSON, Avro and Protobuf, in processor time."""

import json
import time
from collections.abc import Callable
from functools import partial

from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from beamsketch.connectors.kafka.source import ReadKafka
from benchmarks.timing import Run, alternate, print_table, require, verdict
from tests.connectors.registry.stand_in import Registry, record

_MESSAGES = 20_000  # The most that one poll gives.
_FIELDS = {"at": "long", "user": "string", "page": "string", "country": "string", "price": "double"}


class _Record:
    """Stands for the Kafka client's message, which cannot be made without a broker."""

    def headers(self) -> None:
        return None


def _protobuf_class() -> type:
    field = descriptor_pb2.FieldDescriptorProto
    types = {"long": field.TYPE_INT64, "string": field.TYPE_STRING, "double": field.TYPE_DOUBLE}
    file = descriptor_pb2.FileDescriptorProto(name="event.proto", syntax="proto3")
    event = file.message_type.add(name="Event")
    for number, (name, kind) in enumerate(_FIELDS.items(), 1):
        event.field.add(name=name, number=number, type=types[kind])
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Event"))


def _parsing(payloads: list[bytes], registry: str | None) -> Callable[[], Run]:
    options = {"select": ["user", "country"], "time": "at", "time_format": "epoch_ms"}
    parser = ReadKafka("kafka://127.0.0.1:1/events", schema_registry=registry, **options)._parser
    parse = partial(parser.parse, payloads, str, records=[_Record()] * len(payloads))
    parse()

    def run() -> Run:
        started = time.process_time()
        rows = parse().to_arrow()
        return Run(time.process_time() - started, rows)

    return run


def main() -> None:
    events = [
        {"at": 1_700_000_000_000 + n, "user": f"user-{n * 7919 % 50_000}", "page": f"/items/{n % 999}"}
        | {"country": f"c{n % 7}", "price": n / 100}
        for n in range(_MESSAGES)
    ]
    registry = Registry()
    event = _protobuf_class()
    avro = registry.avro(record("Event", **_FIELDS))
    with_union = registry.avro(record("Event", **_FIELDS | {"price": ["double", "string"]}))
    protobuf = registry.serializer(ProtobufSerializer, event)
    contenders = {
        "JSON": _parsing([json.dumps(each).encode() for each in events], None),
        "Avro": _parsing([avro(each)[0] for each in events], registry.url),
        "Avro with a union of two types": _parsing([with_union(each)[0] for each in events], registry.url),
        "Protobuf": _parsing([protobuf(event(**each))[0] for each in events], registry.url),
    }
    registry.close()
    runs = dict(zip(contenders, alternate(*contenders.values(), rounds=7), strict=True))
    base = runs["JSON"]
    for name, run in runs.items():
        require(run.answer.to_pydict() == base.answer.to_pydict(), name)
    print_table(
        ("messages", "a second", "of JSON's rate"),
        [
            (n, f"{_MESSAGES / run.seconds:,.0f}", f"{base.seconds / run.seconds:.2f}")
            for n, run in runs.items()
        ],
    )
    print(verdict("Avro at half of JSON's rate or more", runs["Avro"].seconds <= 2 * base.seconds), "\n")
