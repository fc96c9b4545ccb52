"""Decodes Protobuf, through Google's library.

A registry gives a schema either as a compiled descriptor in base64, or as text to be compiled.
"""

import base64
import re
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import grpc_tools  # noqa: F401  # it runs as a program, but its lack should show here
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from beliefstream.io.mappings.paths import Steps
from beliefstream.io.mappings.plain import as_json
from beliefstream.io.mappings.protobuf_values import plain_message
from beliefstream.io.mappings.registry import Reader
from beliefstream.io.mappings.registry_client import Schema

_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")
_GOOGLE_FILE = re.compile(r"google/(?:protobuf|type)/\w+\.proto")
# Confluent's own files. A registry knows these and Google's, and lists no reference to them.
_DECIMAL = """syntax = "proto3"; package confluent.type;
    message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }"""
_META_MESSAGE = """syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
    message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }"""
_META_OPTIONS = "".join(
    f"extend google.protobuf.{kind.title().replace('_', '')}Options {{ Meta {kind}_meta = 1088; }}"
    for kind in ("file", "message", "field", "enum", "enum_value")
)
_BUILT_IN = {
    "confluent/meta.proto": _META_MESSAGE + _META_OPTIONS,
    "confluent/type/decimal.proto": _DECIMAL,
    "confluent/types/decimal.proto": _DECIMAL,
}


def reader(schema: Schema) -> Reader:
    """Make the function that decodes payloads of this Protobuf schema into JSON."""
    files = _ProtoFiles(_BUILT_IN | schema.references)
    root = files.add("beliefstream-record.proto", schema.text)
    pool = descriptor_pool.DescriptorPool()
    for file in files.descriptors.values():
        pool.Add(file)
    classes: dict[tuple[int, ...], Any] = {}

    def read(payload: bytes, in_header: bytes | None, steps: Steps) -> bytes:
        # The message indexes follow the schema's id, be that in the payload or in a header.
        if in_header is None:
            indexes, payload = _split_message_indexes(payload)
        else:
            indexes, _ = _split_message_indexes(in_header or b"\0")
        if indexes not in classes:
            descriptor = pool.FindMessageTypeByName(_message_name(root, indexes))
            classes[indexes] = message_factory.GetMessageClass(descriptor)
        message = classes[indexes].FromString(payload)
        return as_json(plain_message(message, steps))

    return read


def _message_name(file: Any, indexes: tuple[int, ...]) -> str:
    """The full name of a file's message, from its position at each level of nesting."""
    names = [file.package] if file.package else []
    messages = file.message_type
    for index in indexes:
        names.append(messages[index].name)
        messages = messages[index].nested_type
    return ".".join(names)


class _ProtoFiles:
    """Loads .proto files with all that they import. `texts` has the importable ones by name."""

    def __init__(self, texts: dict[str, str]) -> None:
        self._texts = texts
        #: The loaded files by name, each after those that it imports.
        self.descriptors: dict[str, Any] = {}

    def add(self, name: str, text: str) -> Any:
        """Load a file from base64 or from its source, and return its descriptor."""
        try:
            serialized = base64.b64decode(text, validate=True)
            file = descriptor_pb2.FileDescriptorProto.FromString(serialized)
        except ValueError:
            for imported in _IMPORT.findall(text):
                with suppress(LookupError):  # it may stand in a comment
                    self._load_import(imported)
            file = self._compile(text)
        self._register(name, file)
        return file

    def _register(self, name: str, file: Any) -> None:
        for imported in file.dependency:
            self._load_import(imported)
        file.name = name
        self.descriptors[name] = file

    def _load_import(self, name: str) -> None:
        if name in self.descriptors:
            return
        if _GOOGLE_FILE.fullmatch(name):
            with suppress(ImportError):
                module = import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
                serialized = module.DESCRIPTOR.serialized_pb
                self._register(name, descriptor_pb2.FileDescriptorProto.FromString(serialized))
                return
        if name not in self._texts:
            raise LookupError(f"it imports {name}, which is not among its references")
        self.add(name, self._texts.pop(name))  # popped, so that circular imports end

    def _compile(self, text: str) -> Any:
        with TemporaryDirectory() as folder:
            Path(folder, "schema.proto").write_text(text, encoding="utf-8")
            imports = descriptor_pb2.FileDescriptorSet(file=self.descriptors.values())
            Path(folder, "imports").write_bytes(imports.SerializeToString())
            arguments = [
                "-I.",
                "--descriptor_set_in=imports",
                "--descriptor_set_out=compiled",
                "schema.proto",
            ]
            command = [sys.executable, "-m", "grpc_tools.protoc", *arguments]
            done = subprocess.run(
                command, cwd=folder, capture_output=True, text=True, errors="replace"
            )
            if done.returncode < 0:
                raise OSError("the Protobuf compiler was stopped")
            if done.returncode:
                raise ValueError(done.stderr.strip())
            compiled = Path(folder, "compiled").read_bytes()
            return descriptor_pb2.FileDescriptorSet.FromString(compiled).file[0]


def _split_message_indexes(data: bytes) -> tuple[tuple[int, ...], bytes]:
    """Read which of the file's messages a record is, and give the bytes after that too.

    Confluent writes a count, and then that many indexes. A count of 0 means the first message.
    """
    count, position = _read_varint(data, 0)
    indexes = []
    for _ in range(count):
        index, position = _read_varint(data, position)
        indexes.append(index)
    return tuple(indexes) or (0,), data[position:]


def _read_varint(data: bytes, position: int) -> tuple[int, int]:
    """Read a zigzag varint that must not be negative, and give the position after it too."""
    value = 0
    for shift in range(0, 35, 7):
        byte = data[position]
        position += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            if value & 1:  # in zigzag encoding, an odd number is negative
                break
            return value >> 1, position
    raise ValueError("its message indexes are damaged")
