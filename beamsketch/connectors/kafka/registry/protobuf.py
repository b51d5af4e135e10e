"""Decodes Protobuf messages a batch at a time, with ptars."""

import base64
import binascii
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import ptars
import pyarrow as pa
from google.protobuf import descriptor_pb2, descriptor_pool

from beamsketch.connectors.kafka.registry.client import Schema

_BUILT_IN = re.compile(r"(?:google/protobuf|google/type|confluent|confluent/type)/\w+\.proto")
"""The files that a schema may import without a reference, since every registry has them."""
_CONFIG = ptars.PtarsConfig(enum_repr="string", timestamp_unit="us")
_ROOT = "beamsketch-message.proto"


class ProtobufFile:
    """A schema, which may define several types of message."""

    def __init__(self, schema: Schema) -> None:
        files: dict[str, Any] = {}
        for name, text in {**schema.references, _ROOT: schema.text}.items():
            if name not in files:
                _add(name, _descriptor(text, files), files)
        self._pool = descriptor_pool.DescriptorPool()
        for file in files.values():
            self._pool.Add(file)
        self._root = files[_ROOT]
        self._handlers = ptars.HandlerPool([self._pool.FindFileByName(_ROOT)], _CONFIG)

    def decoder(self, indexes: list[int]) -> "ProtobufDecoder | None":
        """For the type at this path among the file's messages and those nested in them, if there is one."""
        names, choices = [self._root.package], self._root.message_type
        for index in indexes:
            if not 0 <= index < len(choices):
                return None
            names.append(choices[index].name)
            choices = choices[index].nested_type
        if not indexes:
            return None
        message = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        return ProtobufDecoder(self._handlers.get_for_message(message))


class ProtobufDecoder:
    def __init__(self, handler: Any) -> None:
        self._handler = handler

    def decode(self, bodies: list[bytes], fields: Collection[str] | None) -> pa.StructArray:
        """A record for each, with all its fields. Raises if any is damaged."""
        batch = self._handler.list_to_record_batch(bodies)
        return batch.to_struct_array() if batch.num_columns else pa.array([{}] * len(bodies), pa.struct([]))


def _add(name: str, file: Any, files: dict[str, Any]) -> None:
    """Puts a file after the built-in ones that it imports."""
    for imported in file.dependency:
        _add_built_in(imported, files)
    file.name = name
    files[name] = file


def _add_built_in(name: str, files: dict[str, Any]) -> None:
    if name not in files and _BUILT_IN.fullmatch(name):
        package = "confluent_kafka.schema_registry." if name.startswith("confluent") else ""
        module = importlib.import_module(f"{package}{name.removesuffix('.proto').replace('/', '.')}_pb2")
        _add(name, descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb), files)


def _descriptor(text: str, files: dict[str, Any]) -> Any:
    try:
        return descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (binascii.Error, ValueError):
        return _compiled(text, files)


def _compiled(source: str, files: dict[str, Any]) -> Any:
    """protoc runs in a process of its own, since it reports errors only on standard error."""
    for name in re.findall(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)""", source):
        _add_built_in(name, files)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, _ROOT).write_text(source, encoding="utf-8")
        imports = descriptor_pb2.FileDescriptorSet(file=list(files.values()))
        Path(folder, "imports").write_bytes(imports.SerializeToString())
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=imports", "-oout"]
        done = subprocess.run([*command, _ROOT], cwd=folder, capture_output=True, text=True)
        if done.returncode and f"{_ROOT}:" in done.stderr:
            raise ValueError(" ".join(done.stderr.replace(f"{_ROOT}:", "line ").split()))
        if done.returncode:  # The fault is the machine's, and must not make bad rows.
            raise OSError(f"protoc failed with status {done.returncode}: {done.stderr}")
        return descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]
