"""Records that confluent-kafka's serializers write against Apicurio Registry."""

import json
from io import BytesIO

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import RegistryError
from beliefstream.io.mappings.reading import parse_mapping
from beliefstream.io.mappings.registry import Registry
from beliefstream.io.mappings.registry_client import RegistryClient
from tests.support.registry import FORMATS, message_class, running_registry, serializer

MAPPING = "id: number\nevidence: {fever: findings.fever, test: findings.swab}"
BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}
GOOGLE_TYPES = """syntax = "proto3"; package typed;
    import "google/type/date.proto"; import "google/type/decimal.proto"; import "google/type/timeofday.proto";
    import "google/protobuf/duration.proto"; import "google/protobuf/timestamp.proto";
    message Row {
        message VariableScaleDecimal { int32 scale = 1; bytes value = 2; }
        google.type.Decimal heat = 1; google.type.Date day = 2; google.type.TimeOfDay hour = 3;
        google.protobuf.Duration wait = 4; google.protobuf.Timestamp until = 5; VariableScaleDecimal dose = 6;
        repeated google.type.Decimal costs = 7; map<string, string> signs = 8; }"""


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with running_registry(tmp_path_factory.mktemp("registry")) as registry:
        yield registry.url


def mapper_at(url, mapping=MAPPING):
    return Mapper(parse_mapping(mapping), Registry(RegistryClient(url)))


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


def test_a_topics_records_are_read_whatever_their_subject_is(url):
    value = serializer(url, "avro", "elsewhere", ["fever"])({"number": 1, "findings": {"fever": "high"}})
    mapper = mapper_at(url, f"topic: [elsewhere, mirrored]\n{MAPPING}")
    assert mapper.map("elsewhere", value).event == mapper.map("mirrored", value).event
    assert mapper.map("mirrored", value).event == {"id": 1, "evidence": {"fever": "high"}}


def test_a_header_may_name_the_keys_schema(url):
    schema = json.dumps({"type": "record", "name": "Key", "fields": [{"name": "id", "type": "long"}]})
    write = AvroSerializer(SchemaRegistryClient({"url": url}), schema, conf=BY_TOPIC)
    framed_key = write({"id": 7}, SerializationContext("keyed", MessageField.KEY))
    # The library's own `header_schema_id_serializer` needs a GUID, which this registry does not give.
    header, key = framed_key[:5], framed_key[5:]
    mapper = mapper_at(url, "topic: keyed\nid: _key.id\nevidence: {n: a}")
    assert mapper.map("keyed", b'{"a": 1}', [("__key_schema_id", header)], key).event == {"id": 7, "evidence": {"n": 1}}


@pytest.mark.parametrize(
    ("base", "logical_type", "written", "read"),
    [
        ("long", "timestamp-millis", 2**63 - 1, None),
        ("long", "local-timestamp-micros", -(2**63), None),
        ("int", "date", 2**31 - 1, None),
        ("int", "date", 20513, "2026-03-01"),
        ("string", "uuid", "", ""),
        ("string", "varchar", "x", "x"),
    ],
)
def test_an_avro_value_that_does_not_fit_its_logical_type_does_not_spoil_its_record(
    url, base, logical_type, written, read
):
    def row(odd_type):
        fields = [{"name": "odd", "type": odd_type}, {"name": "fever", "type": "string"}]
        return {"type": "record", "name": "Row", "fields": fields}

    schema = Schema(json.dumps(row({"type": base, "logicalType": logical_type})), "AVRO")
    identity = SchemaRegistryClient({"url": url}).register_schema(logical_type, schema)
    data = BytesIO()
    fastavro.schemaless_writer(data, row(base), {"odd": written, "fever": "high"})
    assert Registry(RegistryClient(url)).decode(framed(identity, data.getvalue())) == {"odd": read, "fever": "high"}


def test_an_avro_decimal_of_variable_scale_becomes_a_number(url):
    parts = [{"name": "scale", "type": "int"}, {"name": "value", "type": "bytes"}]
    decimal = {"type": "record", "name": "VariableScaleDecimal", "namespace": "io.debezium.data", "fields": parts}
    doses = {"type": "array", "items": "io.debezium.data.VariableScaleDecimal"}
    fields = [{"name": "heat", "type": ["null", decimal]}, {"name": "doses", "type": doses}]
    schema = json.dumps({"type": "record", "name": "Value", "fields": fields})
    write = AvroSerializer(SchemaRegistryClient({"url": url}), schema, conf=BY_TOPIC)
    row = {"heat": {"scale": 1, "value": (378).to_bytes(2)}, "doses": [{"scale": 2, "value": b"\xff"}]}
    value = write(row, SerializationContext("variable", MessageField.VALUE))
    assert Registry(RegistryClient(url)).decode(value) == {"heat": 37.8, "doses": [-0.01]}


@pytest.fixture(scope="module")
def typed_row(url):
    row = message_class("typed.Row", {"row.proto": GOOGLE_TYPES})
    write = ProtobufSerializer(row, SchemaRegistryClient({"url": url}), BY_TOPIC)
    return lambda fields: write(row(**fields), SerializationContext("typed", MessageField.VALUE))


@pytest.mark.parametrize(
    ("field", "written", "read"),
    [
        ("heat", {"value": "37.80"}, 37.8),
        ("heat", {"value": ""}, 0),
        ("costs", [{"value": "2.5e3"}], [2500]),
        ("dose", {"scale": 1, "value": b"\x19"}, 2.5),
        ("day", {"year": 2026, "month": 3, "day": 1}, "2026-03-01"),
        ("day", {}, None),
        ("day", {"year": 0, "month": 3, "day": 1}, {"year": 0, "month": 3, "day": 1}),
        ("hour", {"hours": 9, "minutes": 30}, "09:30:00"),
        ("wait", {"seconds": 90, "nanos": 500_000_000}, 90.5),
        ("until", {"seconds": 2**62}, {"seconds": 2**62, "nanos": 0}),
        ("signs", {"fever": "high"}, {"fever": "high"}),
    ],
)
def test_a_protobuf_message_that_stands_for_one_value_becomes_it(url, typed_row, field, written, read):
    assert Registry(RegistryClient(url)).decode(typed_row({field: written}))[field] == read


def test_a_path_may_lead_into_a_protobuf_date_or_decimal(url, typed_row):
    value = typed_row({"heat": {"value": "37.8"}, "day": {"year": 2026, "month": 3, "day": 1}})
    event = mapper_at(url, "evidence: {heat: heat.value, season: day.month}").map(None, value).event
    assert event == {"evidence": {"heat": "37.8", "season": 3}}
