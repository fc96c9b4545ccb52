"""The routes keep to their OpenAPI document."""

import jsonschema
import pytest
import schemathesis
from hypothesis import given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from beliefstream import load
from beliefstream.service.http import openapi
from tests.service.http.test_posts import serving
from tests.support import CLINIC
from tests.support.fleets import as_fleet
from tests.support.interface.services import _routes

CHECKS = [not_a_server_error, checks.status_code_conformance, checks.content_type_conformance]
CHECKS.append(checks.response_schema_conformance)
EVENTS = [
    {"id": "a", "evidence": {"fever": "high", "test": {"positive": 0.8, "negative": 0.1}}, "explain": "flu"},
    {"evidence": {"flu": "present", "test": ["positive"]}},
    {"evidence": {"test": {"positive": 0}}},
    {"fever": "mild", "ward": 3},
]


@pytest.fixture(scope="module")
def client():
    with serving(network=as_fleet(load(CLINIC))) as client:
        client.post_lines("clinic", [*EVENTS, *[EVENTS[1] | {"member": "north"}] * 40])
        client.schema = schemathesis.openapi.from_url(f"{client.url}/openapi.json")
        yield client


def test_the_document_has_every_route_but_those_of_the_page(client):
    served = {route for route in _routes(client.app) if not route.startswith("HEAD") and "/view" not in route}
    assert served == set(openapi.ROUTES), "describe the route in runtime/openapi.py"


@pytest.mark.parametrize("table", ["results", "dead-letters"])
def test_each_line_fits_its_schema(client, table):
    document = openapi.document()
    content = document["paths"][f"/models/{{name}}/{table}"]["get"]["responses"]["200"]["content"]
    for line in client.lines(table, 2)[:3]:
        jsonschema.validate(line, content[openapi.JSON_LINES]["x-line-schema"] | {"components": document["components"]})


@pytest.mark.parametrize("route", openapi.ROUTES)
def test_generated_requests_get_described_answers(client, route):
    method, path = route.split()
    known = {key: it for key, it in {"name": "clinic", "member": "north"}.items() if f"{{{key}}}" in path}
    known = {"path_parameters": known} if known else {}
    network = {"body": as_fleet(load(CLINIC)).to_dict(), "media_type": openapi.JSON}
    operation, statuses = client.schema[path][method], set()

    def check(case):
        statuses.add(case.call_and_validate(base_url=client.url, checks=CHECKS).status_code)

    @settings(max_examples=12)
    @given(st.data())
    def explore(data):
        mode = data.draw(st.sampled_from(schemathesis.GenerationMode)) if method == "POST" else None
        case = data.draw(operation.as_strategy(generation_mode=mode or schemathesis.GenerationMode.POSITIVE))
        check(case)
        if "{name}" in path:  # chance alone would never name the model
            case.path_parameters["name"] = "clinic"
            check(case)

    explore()
    for event in EVENTS if method == "POST" else ():
        check(operation.Case(**known, query={"target": "flu"}, body=event, media_type=openapi.JSON))
    if method == "POST":
        question = {"evidence": {"fever": "high"}, "nodes": ["flu"], "do": {"test": "positive"}}
        check(operation.Case(**known, body=question, media_type=openapi.JSON))
    else:
        check(operation.Case(**known, **(network if method == "PUT" else {})))
    if method == "DELETE":  # for the tests that follow
        assert client.schema[path]["PUT"].Case(**known, **network).call(base_url=client.url).status_code == 200
    assert openapi.ROUTES[route].status in statuses
