"""Flat and mapped records over HTTP."""

import json
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from beliefstream import CaseError, load
from beliefstream.common.options import ServiceSettings
from beliefstream.io.logs.logs import open_log
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.reading import parse_mapping
from beliefstream.io.mappings.registry import Registry
from beliefstream.io.mappings.registry_client import RegistryClient
from beliefstream.service.embedded.service import EmbeddedService, exclusive_database
from beliefstream.service.http import api, server
from beliefstream.service.http.posts import PostReader
from beliefstream.stream.events import payload_bytes
from beliefstream.stream.processor import ModelSpec
from tests.io.mappings.test_envelopes import ATTRIBUTES
from tests.io.mappings.test_registry import framed, stand_in
from tests.support import CLINIC
from tests.support.processes import Service, eventually

CASES, LINES = "/models/clinic/cases", {"Content-Type": "application/x-ndjson"}
MAPPING = "where: kind != 'drill'\ntime: at\nevidence: {fever: {from: vitals.fever, values: {H: high}}}"
RECORD = {"vitals": {"fever": "H"}}
STATES = load(CLINIC).states


class Client:
    request, post_lines = Service.request, Service.post_lines

    def __init__(self, url):
        self.url, self.headers, self.tls = url, {}, None

    def lines(self, table, count):
        def fetched():
            found = list(map(json.loads, self.request(f"/models/clinic/{table}").text.splitlines()))
            return len(found) >= count and found

        return eventually(fetched)


@contextmanager
def serving(mapper=None, access=None, network=None):
    with TemporaryDirectory() as folder, exclusive_database(Path(folder)) as database:
        spec = ModelSpec(network or load(CLINIC), targets=("flu",))
        service = EmbeddedService([spec], ServiceSettings(audit_interval=0), database)
        app = service.create_app(access)
        if mapper:
            app[api.MAPPER] = mapper
        with server.in_background(service, app) as url:
            client = Client(url)
            eventually(lambda: client.request("/readyz").status == 200)
            client.app = app
            yield client


def as_lines(records):
    return "\n".join(map(json.dumps, records)).encode()


def test_flat_records_become_the_events_that_a_log_gives(tmp_path):
    records = [{"ID": 1, "Fever": "high", "time": "2026-03-01 09:30", "open": True}, {"ID": 1, "flu": "present"}]
    (tmp_path / "log.jsonl").write_bytes(body := as_lines([*records, {"test": None, "NumCases": 2}]))
    with open_log(tmp_path / "log.jsonl", STATES) as log:
        expected = [json.loads(payload_bytes(event)) for _, event in log.entries()]
    assert len(expected) == 4
    for is_json_lines in (True, False):
        assert list(map(json.loads, PostReader(STATES).read(body, is_json_lines, 100).events)) == expected
    assert list(map(json.loads, PostReader(STATES).read(json.dumps(records).encode(), False, 9).events)) == expected[:2]


@pytest.mark.parametrize(
    "records",
    [
        [{"evidence": {"flu": "present"}}, {"flu": "present"}],
        [{"evidence": "present", "flu": "present"}],
        [{"evidense": {"flu": "present"}, "id": 1}],
        [{"flu": "present", "sent_as": ["run", 1]}],
        [{}, 3],
    ],
)
def test_what_is_meant_as_an_event_is_stored_as_it_came(records):
    assert PostReader(STATES).read(as_lines(records), True, 100).events == as_lines(records).split(b"\n")


def test_repeats_count_against_the_backlog():
    with pytest.raises(CaseError, match="backlog's limit"):
        PostReader(STATES).read(b'{"flu": "present", "NumCases": 1000000}', False, 100)


def test_a_flat_record_is_learned_and_diagnosed():
    with serving() as client:
        reply = client.request(CASES, {"fever": "high", "ward": 3})
        assert reply.status == 202 and "'ward'" in reply.json["warnings"][0]
        assert client.lines("results", 1)[0]["outcome"] == "learned"
        flat, native = ({"fever": "high"}, {"evidence": {"fever": "high"}})
        assert client.request("/models/clinic/query", flat).json == client.request("/models/clinic/query", native).json


def test_posted_records_go_through_the_mapping():
    with serving(Mapper(parse_mapping(MAPPING))) as client:
        native, bad = {"evidence": {"fever": "high"}}, RECORD | {"at": "soon"}
        assert (
            client.request("/models/clinic/query", RECORD).json == client.request("/models/clinic/query", native).json
        )
        assert client.request(CASES, {"kind": "drill"}).json == {"accepted": 0, "skipped": 1}
        reply = client.request(CASES, bad)
        assert reply.status == 422 and reply.json["error"].startswith("path 'at'")
        assert client.post_lines("clinic", [RECORD, bad, {"kind": "drill"}, native]).json["accepted"] == 3
        assert client.request(CASES, RECORD, {f"ce-{name}": it for name, it in ATTRIBUTES.items()}).status == 202
        assert [(it["position"], it["id"]) for it in client.lines("results", 3)] == [(0, None), (2, None), (3, "e-1")]
        (letter,) = client.lines("dead-letters", 1)
        assert (letter["code"], letter["reason"]) == ("unmappable", reply.json["error"])
        assert client.request(CASES, letter["value"].replace("soon", "2026-03-01").encode()).status == 202
        assert len(client.lines("results", 4)) == 4


def test_a_post_is_refused_while_the_registry_is_down():
    with stand_in() as registry, serving(Mapper(parse_mapping(MAPPING), Registry(RegistryClient(registry.url)))) as it:
        body, registry.failure = framed(1, json.dumps(RECORD, indent=1).encode()), 500
        assert it.request(CASES, body).status == 503
        registry.failure = None
        assert it.request(CASES, body).json == {"accepted": 1}
        assert it.lines("results", 1)[0]["position"] == 0
