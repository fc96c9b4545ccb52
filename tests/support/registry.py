"""The real schema registry, and records as confluent-kafka's own serializers write them."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.type import date_pb2

from tools.kafka.broker import BrokerUnavailable
from tools.kafka.registry import ApicurioRegistry

FORMATS = ("avro", "json", "protobuf")
GOOGLE_FILES = Path(date_pb2.__file__).parents[2]  # the folder that holds google/type/*.proto


@contextmanager
def running_registry(folder):
    try:
        registry = ApicurioRegistry(folder)
    except BrokerUnavailable as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"the test needs a schema registry: {error}")
    registry.start()
    try:
        yield registry
    finally:
        registry.kill()


def message_class(name, texts):
    """The class of a Protobuf message, from the texts of some files by their names."""
    with TemporaryDirectory() as folder:
        for file, text in texts.items():
            Path(folder, file).write_text(text)
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-I{GOOGLE_FILES}"]
        command += ["--include_imports", "-oall", *texts]
        subprocess.run(command, cwd=folder, check=True)
        pool = descriptor_pool.DescriptorPool()
        for file in descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "all").read_bytes()).file:
            pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def serializer(url, kind, topic, fields):
    """Writes records like {"number": 7, "findings": {...}}, whose findings are `fields` that hold text or nothing.

    A second call with more fields is a change of the topic's schema.
    """
    client, context = SchemaRegistryClient({"url": url}), SerializationContext(topic, MessageField.VALUE)
    settings = {"subject.name.strategy.type": "TOPIC"}
    if kind == "protobuf":
        inner = " ".join(f"optional string {name} = {number};" for number, name in enumerate(fields, start=1))
        text = f"message Findings {{ {inner} }} message Visit {{ int64 number = 1; Findings findings = 2; }}"
        visit = message_class("ward.Visit", {"visit.proto": f'syntax = "proto3"; package ward; {text}'})
        write = ProtobufSerializer(visit, client, settings)
        return lambda record: write(json_format.ParseDict(record, visit()), context)
    if kind == "avro":
        inner = [{"name": name, "type": ["null", "string"], "default": None} for name in fields]
        findings = {"name": "findings", "type": {"type": "record", "name": "Findings", "fields": inner}}
        schema = {"type": "record", "name": "Visit", "fields": [{"name": "number", "type": "long"}, findings]}
        write = AvroSerializer(client, json.dumps(schema), conf=settings)
    else:
        findings = {"type": "object", "properties": {name: {"type": "string"} for name in fields}}
        schema = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Visit", "type": "object"}
        schema["properties"] = {"number": {"type": "integer"}, "findings": findings}
        write = JSONSerializer(json.dumps(schema), client, conf=settings)
    return lambda record: write(record, context)
