"""Records that confluent-kafka's serializers write against Apicurio Registry."""

import json

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient

from beliefstream.mappings.mapper import Mapper
from beliefstream.mappings.outcomes import RegistryError
from beliefstream.mappings.reading import parse_mapping
from beliefstream.mappings.registry import Registry
from beliefstream.mappings.registry_client import RegistryClient
from tests.support.registry import FORMATS, running_registry, serializer

MAPPING = "id: number\nevidence: {fever: findings.fever, test: findings.swab}"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with running_registry(tmp_path_factory.mktemp("registry")) as registry:
        yield registry.url


def mapper_at(url):
    return Mapper(parse_mapping(MAPPING), Registry(RegistryClient(url)))


def framed(identity, payload):
    return b"\0" + identity.to_bytes(4) + payload


@pytest.mark.parametrize("kind", FORMATS)
def test_records_are_read_across_a_change_of_schema(url, kind):
    old, new = (serializer(url, kind, f"visits-{kind}", fields) for fields in (["fever"], ["fever", "swab"]))
    values = [
        old({"number": 1, "findings": {"fever": "high"}}),
        new({"number": 2**40, "findings": {"fever": "mild", "swab": "positive"}}),
        old({"number": 0, "findings": {"fever": "absent"}}),
    ]
    assert values[0][:5] == values[2][:5] != values[1][:5]
    mapper = mapper_at(url)
    assert [mapper.map(None, value).event for value in values] == [
        {"id": 1, "evidence": {"fever": "high"}},
        {"id": 2**40, "evidence": {"fever": "mild", "test": "positive"}},
        {"id": 0, "evidence": {"fever": "absent"}},
    ]


def test_references_are_followed(url):
    client = SchemaRegistryClient({"url": url})
    inner = {"type": "record", "name": "Findings", "fields": [{"name": "fever", "type": "string"}]}
    outer = {"type": "record", "name": "Visit", "fields": [{"name": "findings", "type": "Findings"}]}
    client.register_schema("inner", Schema(json.dumps(inner), "AVRO"))
    avro = client.register_schema("outer", Schema(json.dumps(outer), "AVRO", [SchemaReference("Findings", "inner", 1)]))
    assert mapper_at(url).map(None, framed(avro, b"\x08high")).event == {"evidence": {"fever": "high"}}


def test_an_unknown_schema_is_the_records_fault_and_a_wrong_url_is_not(url):
    assert mapper_at(url).map(None, framed(999_999, b"{}")).code == "unknown_schema"
    assert mapper_at(url).map(None, framed(2**32 - 1, b"{}")).code == "unknown_schema"
    assert mapper_at(url).map(None, b"{}", [("__value_schema_id", b"\1" + b"g" * 16)]).code == "unknown_schema"
    with pytest.raises(RegistryError, match="Check the URL"):
        mapper_at(url.removesuffix("/apis/ccompat/v6")).map(None, framed(1, b"{}"))
