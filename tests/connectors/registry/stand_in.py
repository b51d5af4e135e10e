"""The part of Confluent's REST API that its serializers and our client use, over HTTP on loopback."""

import base64
import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext


class Producers:
    """Confluent's serializers, which register their schemas at a URL."""

    def __init__(self, url, topic="events"):
        self.url, self._topic = url, topic
        self.client = SchemaRegistryClient({"url": url})

    def serializer(self, kind, schema, *, in_header=False, field=MessageField.VALUE):
        """One of Confluent's serializers, as a function that gives a message's bytes and its headers."""
        conf = {"subject.name.strategy": lambda context, name: f"{self._topic}-{field}"}
        if in_header:
            conf["schema.id.serializer"] = header_schema_id_serializer
        if kind.__name__ == "ProtobufSerializer":
            serialize = kind(schema, self.client, conf)
        else:
            serialize = kind(schema_registry_client=self.client, schema_str=schema, conf=conf)

        def message(value):
            headers = []
            return serialize(value, SerializationContext(self._topic, field, headers)), headers or None

        return message

    def avro(self, schema, references=(), **options):
        return self.serializer(
            AvroSerializer, Schema(json.dumps(schema), "AVRO", list(references)), **options
        )


class Registry(Producers):
    def __init__(self):
        self.schemas, self.subjects = [], {}
        self.failure = None
        """A status and a body with which to answer every request."""
        self.user_info = None
        """The `user:password` to insist on."""
        self.lookups = 0
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        super().__init__(f"http://127.0.0.1:{self._server.server_port}")
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def answer(self, path, body):
        match path:
            case ["schemas", "types"]:
                return 200, ["AVRO", "JSON", "PROTOBUF"]
            case ["schemas", "ids" | "guids", key]:
                self.lookups += 1
                for number, schema in enumerate(self.schemas, 1):
                    if key in (str(number), _guid(number)):
                        return 200, schema
                return 404, {"error_code": 40403, "message": "Schema not found"}
            case ["subjects", subject, "versions", version] if subject in self.subjects:
                return 200, self._version(subject, self.subjects[subject][int(version) - 1])
            case ["subjects", subject, *_] if body:
                if body not in self.schemas:
                    self.schemas.append(body)
                number = self.schemas.index(body) + 1
                if number not in self.subjects.setdefault(subject, []):
                    self.subjects[subject].append(number)
                return 200, self._version(subject, number)
            case ["subjects", *_]:
                return 404, {"error_code": 40401, "message": "Subject not found"}
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _version(self, subject, number):
        version = self.subjects[subject].index(number) + 1
        names = {"subject": subject, "version": version, "id": number, "guid": _guid(number)}
        return self.schemas[number - 1] | names


def _guid(number):
    return str(uuid.uuid5(uuid.NAMESPACE_OID, str(number)))


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry = self.server.registry
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        given = self.headers.get("Authorization", "")
        if registry.failure:
            status, answer = registry.failure
        elif (
            registry.user_info and given != f"Basic {base64.b64encode(registry.user_info.encode()).decode()}"
        ):
            status, answer = 401, {"error_code": 401, "message": f"Unauthorized: {given}"}
        else:
            path = [unquote(part) for part in urlsplit(self.path).path.split("/")[1:]]
            status, answer = registry.answer(path, json.loads(sent) if self.command == "POST" else None)
        body = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}
