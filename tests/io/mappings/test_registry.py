"""What the real registry cannot show: passwords, TLS, GUIDs, failures, and schemas that come as text."""

import base64
import json
import ssl
import sys
import threading
import uuid
from contextlib import contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from urllib.parse import parse_qsl

import fastavro
import pytest
import trustme

from beliefstream import BeliefstreamError
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import RegistryError
from beliefstream.io.mappings.reading import parse_mapping
from beliefstream.io.mappings.registry import Registry
from beliefstream.io.mappings.registry_client import RegistryClient
from tests.support.registry import message_class

GUID = uuid.UUID(int=77)
PLACE = {"type": "record", "name": "Place", "fields": [{"name": "site", "type": "string"}]}
READING = {
    "type": "record",
    "name": "Reading",
    "fields": [
        {"name": "heat", "type": "float"},
        {"name": "cost", "type": {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "place", "type": ["null", "Place"]},
    ],
}
PLACE_PROTO = 'syntax = "proto3"; message Place { string site = 1; }'
READING_PROTO = """syntax = "proto3"; package plant; import "place.proto"; import "google/protobuf/timestamp.proto";
    import "google/protobuf/wrappers.proto";
    message Other {}
    message Outer { message Reading {
        enum Seal { DRY = 0; WET = 1; }
        float heat = 1; google.protobuf.Timestamp at = 2; Place place = 3; Seal seal = 4; optional bool leak = 5;
        repeated string signs = 6; map<string, int64> counts = 7; google.protobuf.BoolValue noisy = 8; } }"""
CONNECT_PROTO = """syntax = "proto3"; import "confluent/meta.proto"; import "confluent/type/decimal.proto";
    message Row {
        confluent.type.Decimal cost = 1 [(confluent.field_meta) = { params: [{key: "scale", value: "2"}] }]; }"""


def refers(name, subject):
    return [{"name": name, "subject": subject, "version": 1}]


ANSWERS = {
    "/schemas/types": ["AVRO", "JSON", "PROTOBUF"],
    "/schemas/ids/1": {"schemaType": "JSON", "schema": "{}"},
    f"/schemas/guids/{GUID}": {"schemaType": "JSON", "schema": "{}"},
    "/schemas/ids/2": {"schema": json.dumps(READING), "references": refers("Place", "a/place")},
    "/subjects/a%2Fplace/versions/1": {"schema": json.dumps(PLACE)},
    "/schemas/ids/3": {"schemaType": "PROTOBUF", "schema": READING_PROTO, "references": refers("place.proto", "p")},
    "/subjects/p/versions/1": {"schemaType": "PROTOBUF", "schema": PLACE_PROTO},
    "/schemas/ids/4": {"schema": '["null", "Place"]', "references": refers("Place", "a/place")},
    "/schemas/ids/5": {"schemaType": "PROTOBUF", "schema": CONNECT_PROTO},
    "/schemas/ids/6": {"schema": "not a schema"},
    "/schemas/ids/7": {"schemaType": "PROTOBUF", "schema": "message {"},
    "/schemas/ids/8": {"schemaType": "XSD", "schema": ""},
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        path, _, query = self.path.partition("?")
        answer = self.server.answer(path, dict(parse_qsl(query)))
        wanted = self.server.password and f"Basic {base64.b64encode(self.server.password).decode()}"
        status = 401 if self.headers.get("Authorization") != wanted else self.server.failure or (200 if answer else 404)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer if status == 200 else {}).encode())

    def log_message(self, *_):
        pass


@contextmanager
def stand_in(password=None, tls=None, answer=lambda path, query: ANSWERS.get(path)):
    """A registry that gives what `answer` makes of a request, or 404 for None."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.password, server.failure, server.requests = password, None, 0
        server.answer = answer
        server.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}"
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture(scope="module")
def registry():
    with stand_in() as server:
        yield Registry(RegistryClient(server.url))


def framed(identity, payload):
    return b"\0" + identity.to_bytes(4) + payload


def mapper_with(registry):
    return Mapper(parse_mapping("evidence: {n: heat}"), registry)


def avro_reading():
    named = {}
    fastavro.parse_schema(PLACE, named)
    at = datetime(2026, 3, 1, 9, 30, tzinfo=UTC)
    record = {"heat": 37.8, "cost": Decimal("1.25"), "at": at, "place": {"site": "north"}}
    data = BytesIO()
    fastavro.schemaless_writer(data, fastavro.parse_schema(READING, named), record)
    return data.getvalue()


def protobuf_reading():
    reading = message_class("plant.Outer.Reading", {"place.proto": PLACE_PROTO, "reading.proto": READING_PROTO})
    fields = {"at": {"seconds": 1772357400}, "place": {"site": "north"}, "noisy": {"value": False}}
    return reading(heat=37.8, signs=["hum"], counts={"starts": 2**40}, **fields).SerializeToString()


def test_avro_comes_as_json_would_hold_it(registry):
    expected = {"heat": 37.8, "cost": 1.25, "at": "2026-03-01T09:30:00+00:00", "place": {"site": "north"}}
    assert registry.decode(framed(2, avro_reading())) == expected
    assert registry.decode(framed(4, b"\2\2x")) == {"site": "x"}
    assert mapper_with(registry).map(None, framed(2, avro_reading() + b"x")).code == "malformed"


@pytest.mark.parametrize("default", [None, 0, []])
def test_an_avro_default_that_does_not_fit_its_type_is_ignored(default):
    place = PLACE | {"fields": [{"name": "site", "type": "string", "default": default}]}
    answers = ANSWERS | {
        path: {"schema": json.dumps(place)} for path in ("/schemas/ids/1", "/subjects/a%2Fplace/versions/1")
    }
    with stand_in(answer=lambda path, _: answers.get(path)) as server:
        registry = Registry(RegistryClient(server.url))
        assert registry.decode(framed(1, b"\2x")) == registry.decode(framed(4, b"\2\2x")) == {"site": "x"}


def test_a_nested_protobuf_message_whose_schema_comes_as_text(registry):
    expected = {"heat": 37.8, "at": "2026-03-01T09:30:00Z", "place": {"site": "north"}, "seal": "DRY", "leak": None}
    expected |= {"signs": ["hum"], "counts": {"starts": 2**40}, "noisy": False}
    payload, indexes = protobuf_reading(), b"\4\2\0"
    assert registry.decode(framed(3, indexes + payload)) == registry.decode(payload, framed(3, indexes)) == expected
    assert registry.decode(framed(5, b"\0\x0a\5\x0a\1\x7d\x18\2")) == {"cost": 1.25}


def test_the_schema_may_be_named_in_a_header(registry):
    for header, code in ((b"\1" + GUID.bytes, None), (b"\1" + bytes(16), "unknown_schema"), (b"\7", "malformed")):
        outcome = mapper_with(registry).map(None, b'{"heat": 1}', [("__value_schema_id", header)])
        assert getattr(outcome, "code", None) == code


@pytest.mark.parametrize("identity", [6, 7, 8, 9])
def test_a_schema_that_is_broken_or_missing_makes_a_dead_letter(registry, identity):
    assert mapper_with(registry).map(None, framed(identity, b"\0")).code == "unknown_schema"


@pytest.mark.parametrize("status", [403, 429, 500, 503])
def test_a_record_waits_out_a_failure_and_a_known_schema_needs_no_registry(status):
    with stand_in() as server:
        mapper, value = mapper_with(Registry(RegistryClient(server.url))), framed(1, b'{"heat": 1}')
        server.failure = status
        with pytest.raises(RegistryError, match=f"answers {status}"):
            mapper.map(None, value)
        server.failure = None
        assert mapper.map(None, value).event == {"evidence": {"n": 1}}
    assert mapper.map(None, value).event == {"evidence": {"n": 1}}
    with pytest.raises(RegistryError, match="cannot reach"):
        mapper.map(None, framed(2, b""))


def test_a_second_address_stands_in_for_the_first():
    with stand_in() as first, stand_in() as second:
        first.failure = 503
        assert RegistryClient(f"{first.url}, {second.url}").schema(1).kind == "JSON"


def test_a_missing_extra_is_not_the_records_fault(monkeypatch):
    monkeypatch.setitem(sys.modules, "fastavro", None)
    monkeypatch.delitem(sys.modules, "beliefstream.io.mappings.avro", raising=False)
    with stand_in() as server, pytest.raises(RegistryError, match=r"beliefstream\[avro\]"):
        Registry(RegistryClient(server.url)).decode(framed(2, b""))


def test_a_password_and_both_certificates_over_tls(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.configure_trust(tls)
    tls.verify_mode = ssl.CERT_REQUIRED
    ca = str(tmp_path / "ca.pem")
    authority.cert_pem.write_to_path(ca)
    own = str(tmp_path / "own.pem")
    authority.issue_cert("client.test").private_key_and_cert_chain_pem.write_to_path(own)
    settings = {"schema.registry.ssl.ca.location": ca, "schema.registry.ssl.certificate.location": own}
    with stand_in(b"me:s@cret", tls) as server:
        with_password = settings | {"schema.registry.url": server.url, "basic.auth.user.info": "me:s@cret"}
        assert RegistryClient.from_settings(with_password).schema(1).kind == "JSON"
        assert RegistryClient.from_settings(settings, server.url.replace("//", "//me:s%40cret@")).schema(1)
        with pytest.raises(RegistryError, match="401") as raised:
            RegistryClient.from_settings(settings, server.url.replace("//", "//me:wrong@")).schema(1)
        assert "wrong" not in str(raised.value)
        with pytest.raises(RegistryError, match="Name its authority"):
            RegistryClient(server.url).schema(1)
    assert RegistryClient.from_settings(settings) is None


@pytest.mark.parametrize("url", ["", "127.0.0.1:8081", "ftp://127.0.0.1", "http://127.0.0.1:port"])
def test_a_bad_url_is_refused_at_once(url):
    with pytest.raises(BeliefstreamError, match="not the URL"):
        RegistryClient(url)
