"""The OpenAPI document of the HTTP routes. Those under `view` serve only the page, may change, and are left out."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from beliefstream import __version__
from beliefstream.io.networks.native_schema import NetworkFile
from beliefstream.learning.fleet.members import Standing
from beliefstream.service.http import model_routes, query_routes, reply_schemas
from beliefstream.service.http.json_schemas import Components, Json
from beliefstream.stream.events import CaseEvent
from beliefstream.stream.outcomes import DeadLetter, ExplainedResult

JSON = "application/json"
JSON_LINES = "application/x-ndjson"

_PROBLEMS = {
    400: "The body holds no case, or a parameter is not valid.",
    401: "The token is missing or wrong.",
    403: "The token may only read, or a page of another site posted.",
    404: "There is no such model, member or node.",
    408: "The body came too slowly. Nothing was stored.",
    409: "The network differs from the one that the model has learned with.",
    413: "The request, or an event in it, is too large.",
    422: "The case does not fit the network or the mapping.",
    429: "The backlog is full, or too many uploads or questions are waiting. Nothing was stored.",
    502: "The worker that runs the model has another token.",
    503: "The service or the model is not ready, or storage failed.",
}
_DONE = {200: "Done.", 201: "Added.", 202: "Stored, and to be carried out in its turn."}
_EDITS = {
    "accept_edits": "Restart the edited families from their prior.",
    "keep_cases": "Let the edited families keep their cases where they can.",
}
_OF_A_MODEL = (401, 404, 429, 502, 503)
_OF_A_CASE = (400, 403, 408, 413, 422, *_OF_A_MODEL)


def _parameter(name: str, about: str, schema: Json, place: str = "query") -> Json:
    return {
        "name": name,
        "in": place,
        "description": about,
        "required": place == "path",
        "schema": schema,
    }


_TEXT = {"type": "string"}
_NAME = _parameter("name", "The `name` of the model's network.", _TEXT | {"minLength": 1}, "path")
_PARTIAL = _parameter("partial", "Blanks are not yet asked, and say nothing.", {"type": "boolean"})
_MEMBER = _parameter(
    "member", "In a fleet, the member to ask. By default, the pool.", _TEXT | {"minLength": 1}
)
_FROM = _parameter(
    "from", "The first position.", {"type": "integer", "minimum": 0, "maximum": 10**15}
)


class Route(NamedTuple):
    """`answer` is the type of the answer, or of each of its lines. A route with no 401 needs no token."""

    operation: str
    summary: str
    answer: Any
    problems: Sequence[int]
    parameters: Sequence[Json] = ()
    body: Any = None
    status: int = 200
    media: str = JSON
    others: Sequence[int] = ()  # statuses with the same answer


_Record = dict[str, Any]
ROUTES: Mapping[str, Route] = {
    "POST /models/{name}/cases": Route(
        "postCases",
        "Store events, flat records, or records that the service's mapping reads: one, an array, or JSON Lines.",
        reply_schemas.Accepted,
        _OF_A_CASE,
        body=CaseEvent | _Record | list[CaseEvent | _Record],
        status=202,
    ),
    "POST /models/{name}/query": Route(
        "query",
        "Diagnose one case, and store nothing.",
        reply_schemas.Diagnosis,
        _OF_A_CASE,
        [
            _parameter(
                "target",
                "The nodes to diagnose. By default, all.",
                {"type": "array", "items": _TEXT},
            ),
            _PARTIAL,
            _MEMBER,
        ],
        CaseEvent | _Record,
    ),
    "POST /models/{name}/explain": Route(
        "explain",
        "Explain the diagnosis of one case, and store nothing.",
        reply_schemas.Explained,
        _OF_A_CASE,
        [
            _parameter("target", "The node to explain. By default, the event's `explain`.", _TEXT),
            _PARTIAL,
            _MEMBER,
        ],
        CaseEvent | _Record,
    ),
    "POST /models/{name}/joint": Route(
        "joint",
        "The joint posterior of some nodes.",
        query_routes.JointAnswer,
        _OF_A_CASE,
        body=query_routes.JointBody,
    ),
    "POST /models/{name}/most-probable": Route(
        "mostProbable",
        "The likeliest combinations of some nodes' states.",
        query_routes.MostProbableAnswer,
        _OF_A_CASE,
        body=query_routes.MostProbableBody,
    ),
    "POST /models/{name}/intervene": Route(
        "intervene",
        "The posteriors after some nodes are set.",
        reply_schemas.Diagnosis,
        _OF_A_CASE,
        body=query_routes.InterventionBody,
    ),
    "GET /models/{name}/evaluation": Route(
        "getEvaluation",
        "For each target, the figures on its diagnosis.",
        dict[str, _Record],
        _OF_A_MODEL,
        [_parameter("target", "Only this target.", _TEXT)],
    ),
    "GET /models/{name}/results": Route(
        "getResults",
        "Embedded only: results.",
        ExplainedResult,
        (400, *_OF_A_MODEL),
        [_FROM],
        media=JSON_LINES,
    ),
    "GET /models/{name}/dead-letters": Route(
        "getDeadLetters",
        "Embedded only: dead letters.",
        DeadLetter,
        (400, *_OF_A_MODEL),
        [_FROM],
        media=JSON_LINES,
    ),
    "GET /models/{name}": Route(
        "getModel", "The live model, as a network file.", NetworkFile, _OF_A_MODEL
    ),
    "PUT /models/{name}": Route(
        "putModel",
        "Add a model, or replace its network. The body may also be YAML.",
        model_routes.Changed,
        (400, 401, 403, 408, 409, 413, 422, 429, 502, 503),
        [_parameter(flag, about, {"type": "boolean"}) for flag, about in _EDITS.items()],
        NetworkFile,
        others=(201, 202),
    ),
    "DELETE /models/{name}": Route(
        "retireModel",
        "Retire a model, and keep its history.",
        model_routes.Changed,
        (403, *_OF_A_MODEL),
        others=(202,),
    ),
    "GET /models/{name}/members": Route(
        "listMembers",
        "A fleet's members, from the one that differs most.",
        list[Standing],
        _OF_A_MODEL,
    ),
    "GET /models/{name}/members/{member}": Route(
        "getMember",
        "One member's live model.",
        NetworkFile,
        _OF_A_MODEL,
        [_MEMBER | {"in": "path", "required": True}],
    ),
    "GET /models": Route(
        "listModels",
        "Each model's counts and progress.",
        list[reply_schemas.ModelEntry],
        (401, 503),
    ),
    "GET /metrics": Route("getMetrics", "Metrics for Prometheus.", str, (401,), media="text/plain"),
    "GET /healthz": Route(
        "getHealth", "Succeeds unless the service has stalled.", reply_schemas.Status, (503,)
    ),
    "GET /readyz": Route(
        "getReadiness", "Succeeds once the models are recovered.", reply_schemas.Status, (503,)
    ),
    "GET /openapi.json": Route("getOpenApi", "This document.", _Record, ()),
    "GET /": Route("getPage", "The live page.", str, (), media="text/html"),
}


@cache
def document() -> Json:
    components = Components()
    paths = dict[str, Json]()
    for request, route in ROUTES.items():
        method, path = request.split()
        paths.setdefault(path, {})[method.lower()] = _operation(route, path, components)
    problem = {JSON: {"schema": components.of(reply_schemas.Problem)}}
    token = "Only if the service has one. The read-only token may do all but change a model."
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "beliefstream",
            "version": __version__,
            "license": {"name": "MIT", "identifier": "MIT"},
        },
        "paths": paths,
        "components": {
            "schemas": components.schemas,
            "responses": {
                f"{status}": {"description": it, "content": problem}
                for status, it in _PROBLEMS.items()
            },
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer", "description": token}
            },
        },
    }


def _operation(route: Route, path: str, components: Components) -> Json:
    schema = components.of(route.answer)
    content = (
        {"schema": _TEXT, "x-line-schema": schema}
        if route.media == JSON_LINES
        else {"schema": schema}
    )
    responses: Json = {
        str(status): {"description": _DONE[status], "content": {route.media: content}}
        for status in (route.status, *route.others)
    }
    responses |= {
        str(status): {"$ref": f"#/components/responses/{status}"}
        for status in sorted(route.problems)
    }
    operation = {
        "operationId": route.operation,
        "summary": route.summary,
        "parameters": [*([_NAME] if "{name}" in path else []), *route.parameters],
        "security": [{"token": []}, {}] if 401 in route.problems else [],
        "responses": responses,
    }
    if route.body:
        lines = {JSON_LINES: {"schema": _TEXT}} if route.status == 202 else {}
        operation["requestBody"] = {
            "required": True,
            "content": {JSON: {"schema": components.of(route.body)}} | lines,
        }
    return operation
