"""Protobuf, through Google's library. Schemas come as descriptors in base64, or as text for its compiler."""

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
# A registry knows these and Google's own, and lists no reference to them.
_DECIMAL = """syntax = "proto3"; package confluent.type;
    message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }"""
_META = """syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
    message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }""" + "".join(
    f"extend google.protobuf.{kind.title().replace('_', '')}Options {{ Meta {kind}_meta = 1088; }}"
    for kind in ("file", "message", "field", "enum", "enum_value")
)
_BUILT_IN = {"confluent/meta.proto": _META} | {
    f"confluent/{it}/decimal.proto": _DECIMAL for it in ("type", "types")
}


def reader(schema: Schema) -> Reader:
    known = _Files(_BUILT_IN | schema.references)
    root = known.add("beliefstream-record.proto", schema.text)
    pool = descriptor_pool.DescriptorPool()
    for file in known.descriptors.values():
        pool.Add(file)
    classes: dict[tuple[int, ...], Any] = {}

    def read(payload: bytes, in_header: bytes | None, steps: Steps) -> bytes:
        indexes, rest = _indexes(payload if in_header is None else in_header or b"\0")
        if indexes not in classes:
            names = [root.package] if root.package else []
            messages = root.message_type
            for index in indexes:
                names.append(messages[index].name)
                messages = messages[index].nested_type
            classes[indexes] = message_factory.GetMessageClass(
                pool.FindMessageTypeByName(".".join(names))
            )
        message = classes[indexes].FromString(rest if in_header is None else payload)
        return as_json(plain_message(message, steps))

    return read


class _Files:
    def __init__(self, texts: dict[str, str]) -> None:
        self._texts = texts
        #: Each after those that it imports.
        self.descriptors: dict[str, Any] = {}

    def add(self, name: str, text: str) -> Any:
        try:
            file = descriptor_pb2.FileDescriptorProto.FromString(
                base64.b64decode(text, validate=True)
            )
        except ValueError:
            for needed in _IMPORT.findall(text):
                with suppress(LookupError):  # it may stand in a comment
                    self._need(needed)
            file = self._compiled(text)
        return self._keep(name, file)

    def _keep(self, name: str, file: Any) -> Any:
        for needed in file.dependency:
            self._need(needed)
        file.name = name
        self.descriptors[name] = file
        return file

    def _need(self, name: str) -> None:
        if name in self.descriptors:
            return
        if _GOOGLE_FILE.fullmatch(name):
            with suppress(ImportError):
                module = import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
                self._keep(
                    name,
                    descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb),
                )
                return
        if name not in self._texts:
            raise LookupError(f"it imports {name}, which is not among its references")
        self.add(name, self._texts.pop(name))

    def _compiled(self, text: str) -> Any:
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
            return descriptor_pb2.FileDescriptorSet.FromString(
                Path(folder, "compiled").read_bytes()
            ).file[0]


def _indexes(data: bytes) -> tuple[tuple[int, ...], bytes]:
    """Which message of the file it is, as a count and that many positions, and the bytes after them."""
    at = 0

    def number() -> int:
        nonlocal at
        value = 0
        for shift in range(0, 35, 7):
            value |= (data[at] & 0x7F) << shift
            at += 1
            if data[at - 1] < 0x80 and not value & 1:  # zigzag, in which an odd number is negative
                return value >> 1
            if data[at - 1] < 0x80:
                break
        raise ValueError("its message indexes are damaged")

    return tuple(number() for _ in range(number())) or (0,), data[at:]
