"""How schemas are asked for. The stand-ins answer as the source of Confluent's registry says that it does."""

import base64
import json
import time

import pytest

from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.reading import parse_mapping
from beliefstream.io.mappings.registry import Registry
from beliefstream.io.mappings.registry_client import RegistryClient
from tests.io.mappings.test_registry import ANSWERS, GUID, framed, refers, stand_in
from tests.support.registry import message_class

TYPES = {"/schemas/types": ANSWERS["/schemas/types"]}
WITH_MAP = 'syntax = "proto3"; message Findings { map<string, string> signs = 1; }'
MAP_AS_TEXT = """syntax = "proto3"; message Findings { repeated SignsEntry signs = 1;
    message SignsEntry { option map_entry = true; string key = 1; string value = 2; } }"""
IMPORTING = 'syntax = "proto3"; import "findings.proto"; message Visit { Findings findings = 1; }'


def mapper_at(server, mapping):
    return Mapper(parse_mapping(mapping), Registry(RegistryClient(server.url)))


def avro_record(name, **fields):
    return json.dumps(
        {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}
    )


def test_a_protobuf_schema_with_a_map_is_fetched_as_a_descriptor():
    visit = message_class("Visit", {"findings.proto": WITH_MAP, "visit.proto": IMPORTING})
    files = {"/schemas/ids/2": (IMPORTING, visit.DESCRIPTOR.file)}
    files["/schemas/ids/1"] = files["/subjects/f/versions/1"] = (MAP_AS_TEXT, visit.DESCRIPTOR.file.dependencies[0])

    def answer(path, query):
        text, file = files[path]
        if query.get("format") == "serialized":
            text = base64.b64encode(file.serialized_pb).decode()
        references = refers("findings.proto", "f") if file.dependencies else []
        return {"schemaType": "PROTOBUF", "schema": text, "references": references}

    record = visit(findings={"signs": {"fever": "high"}})
    with stand_in(answer=answer) as server:
        mapper = mapper_at(server, "evidence: {fever: signs.fever || findings.signs.fever}")
        for identity, message in ((1, record.findings), (2, record)):
            outcome = mapper.map(None, framed(identity, b"\0" + message.SerializeToString()))
            assert outcome.event == {"evidence": {"fever": "high"}}


def test_only_protobuf_is_asked_for_in_a_format_and_its_text_serves_if_that_is_refused():
    asked_with_format = []

    def answer(path, query):
        if "format" in query:
            asked_with_format.append(path)
            return None
        return ANSWERS.get(path)

    with stand_in(answer=answer) as server:
        client = RegistryClient(server.url)
        texts = [client.schema(identity).text for identity in (1, 2, 5)]
    assert texts == [ANSWERS[f"/schemas/ids/{identity}"]["schema"] for identity in (1, 2, 5)]
    assert asked_with_format == ["/schemas/ids/5"]


def test_one_id_names_another_schema_in_each_context():
    by_subject = {
        None: {"schema": avro_record("Plain", fever="string")},
        "north-value": {"schema": avro_record("North", test="string")},
        "north-key": {"schema": avro_record("Key", id="long")},
        "south-value": {"schema": avro_record("South", flu="string")},
    }

    def answer(path, query):
        return by_subject.get(query.get("subject")) if path == "/schemas/ids/1" else TYPES.get(path)

    mapping = "topic: [north, south, other]\nid: _key.id\nevidence: {fever: fever, test: test, flu: flu}"
    with stand_in(answer=answer) as server:
        mapper, value = mapper_at(server, mapping), framed(1, b"\2x")
        for topic, node in (("north", "test"), ("south", "flu"), ("other", "fever"), (None, "fever")):
            assert mapper.map(topic, value).event == {"evidence": {node: "x"}}
        assert mapper.map("north", value, key=framed(1, b"\x0e")).event["id"] == 7
    assert mapper.map("south", value).event == {"evidence": {"flu": "x"}}


@pytest.mark.parametrize(("reference", "node"), [("signs", "test"), (":.:signs", "fever")])
def test_a_reference_is_in_the_context_of_its_schema_unless_it_names_one(reference, node):
    visit = {"subject": ":.north:visits-value", "schema": avro_record("Visit", signs="Signs")}
    answers = {
        "/schemas/ids/1": visit | {"references": refers("Signs", reference)},
        "/subjects/%3A.north%3Asigns/versions/1": {"schema": avro_record("Signs", test="string")},
        "/subjects/%3A.%3Asigns/versions/1": {"schema": avro_record("Signs", fever="string")},
        "/subjects/signs/versions/1": {"schema": avro_record("Signs", fever="string")},
    }
    with stand_in(answer=lambda path, _: answers.get(path)) as server:
        mapper = mapper_at(server, "topic: visits\nevidence: {fever: signs.fever, test: signs.test}")
        assert mapper.map("visits", framed(1, b"\2x")).event == {"evidence": {node: "x"}}


def test_an_unknown_schema_is_not_asked_for_with_each_record_and_is_found_once_it_is_registered():
    answers, value = dict(TYPES), framed(1, b'{"heat": 1}')
    with stand_in(answer=lambda path, _: answers.get(path)) as server:
        mapper = mapper_at(server, "evidence: {n: heat}")
        assert {mapper.map(None, value).code for _ in range(100)} == {"unknown_schema"}
        assert server.requests < 10
        answers |= ANSWERS
        time.sleep(2.1)
        assert mapper.map(None, value).event == {"evidence": {"n": 1}}


def test_a_key_whose_header_names_its_schema_by_guid_or_names_an_unknown_one():
    with stand_in() as server:
        mapper = mapper_at(server, "id: _key\nevidence: {n: heat}")
        known, unknown = (
            mapper.map(None, b'{"heat": 1}', [("__key_schema_id", b"\1" + guid)], b'"k-1"')
            for guid in (GUID.bytes, bytes(16))
        )
    assert known.event["id"] == "k-1"
    assert unknown.code == "unknown_schema" and "key" in unknown.reason
