"""The OpenAPI document of the HTTP routes.

Those under `view` serve only the live page, may change, and are left out.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from beliefstream import __version__
from beliefstream.cases.events import CaseEvent
from beliefstream.io.networks.native_schema import NetworkFile
from beliefstream.learning.fleet.members import Standing
from beliefstream.service.http import model_routes, query_routes, reply_schemas
from beliefstream.service.http.json_schemas import Components, Json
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
    """The description of one route.

    `answer` is the type of the answer, or of each of its lines. `problems` are the statuses with
    which it may fail, and a route with no 401 among them needs no token.
    """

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
        operation="postCases",
        summary=(
            "Store events, flat records, or records that the service's mapping reads: one, an "
            "array, or JSON Lines."
        ),
        answer=reply_schemas.Accepted,
        problems=_OF_A_CASE,
        body=CaseEvent | _Record | list[CaseEvent | _Record],
        status=202,
    ),
    "POST /models/{name}/query": Route(
        operation="query",
        summary="Diagnose one case, and store nothing.",
        answer=reply_schemas.Diagnosis,
        problems=_OF_A_CASE,
        parameters=[
            _parameter(
                "target",
                "The nodes to diagnose. By default, all.",
                {"type": "array", "items": _TEXT},
            ),
            _PARTIAL,
            _MEMBER,
        ],
        body=CaseEvent | _Record,
    ),
    "POST /models/{name}/explain": Route(
        operation="explain",
        summary="Explain the diagnosis of one case, and store nothing.",
        answer=reply_schemas.Explained,
        problems=_OF_A_CASE,
        parameters=[
            _parameter("target", "The node to explain. By default, the event's `explain`.", _TEXT),
            _PARTIAL,
            _MEMBER,
        ],
        body=CaseEvent | _Record,
    ),
    "POST /models/{name}/joint": Route(
        operation="joint",
        summary="The joint posterior of some nodes.",
        answer=query_routes.JointAnswer,
        problems=_OF_A_CASE,
        body=query_routes.JointBody,
    ),
    "POST /models/{name}/most-probable": Route(
        operation="mostProbable",
        summary="The likeliest combinations of some nodes' states.",
        answer=query_routes.MostProbableAnswer,
        problems=_OF_A_CASE,
        body=query_routes.MostProbableBody,
    ),
    "POST /models/{name}/intervene": Route(
        operation="intervene",
        summary="The posteriors after some nodes are set.",
        answer=reply_schemas.Diagnosis,
        problems=_OF_A_CASE,
        body=query_routes.InterventionBody,
    ),
    "GET /models/{name}/evaluation": Route(
        operation="getEvaluation",
        summary="For each target, the figures on its diagnosis.",
        answer=dict[str, _Record],
        problems=_OF_A_MODEL,
        parameters=[_parameter("target", "Only this target.", _TEXT)],
    ),
    "GET /models/{name}/results": Route(
        operation="getResults",
        summary="Embedded only: results.",
        answer=ExplainedResult,
        problems=(400, *_OF_A_MODEL),
        parameters=[_FROM],
        media=JSON_LINES,
    ),
    "GET /models/{name}/dead-letters": Route(
        operation="getDeadLetters",
        summary="Embedded only: dead letters.",
        answer=DeadLetter,
        problems=(400, *_OF_A_MODEL),
        parameters=[_FROM],
        media=JSON_LINES,
    ),
    "GET /models/{name}": Route(
        operation="getModel",
        summary="The live model, as a network file.",
        answer=NetworkFile,
        problems=_OF_A_MODEL,
    ),
    "PUT /models/{name}": Route(
        operation="putModel",
        summary="Add a model, or replace its network. The body may also be YAML.",
        answer=model_routes.Changed,
        problems=(400, 401, 403, 408, 409, 413, 422, 429, 502, 503),
        parameters=[_parameter(flag, about, {"type": "boolean"}) for flag, about in _EDITS.items()],
        body=NetworkFile,
        others=(201, 202),
    ),
    "DELETE /models/{name}": Route(
        operation="retireModel",
        summary="Retire a model, and keep its history.",
        answer=model_routes.Changed,
        problems=(403, *_OF_A_MODEL),
        others=(202,),
    ),
    "GET /models/{name}/members": Route(
        operation="listMembers",
        summary="A fleet's members, from the one that differs most.",
        answer=list[Standing],
        problems=_OF_A_MODEL,
    ),
    "GET /models/{name}/members/{member}": Route(
        operation="getMember",
        summary="One member's live model.",
        answer=NetworkFile,
        problems=_OF_A_MODEL,
        parameters=[_MEMBER | {"in": "path", "required": True}],
    ),
    "GET /models": Route(
        operation="listModels",
        summary="Each model's counts and progress.",
        answer=list[reply_schemas.ModelEntry],
        problems=(401, 503),
    ),
    "GET /metrics": Route(
        operation="getMetrics",
        summary="Metrics for Prometheus.",
        answer=str,
        problems=(401,),
        media=("text/plain"),
    ),
    "GET /healthz": Route(
        operation="getHealth",
        summary="Succeeds unless the service has stalled.",
        answer=reply_schemas.Status,
        problems=(503,),
    ),
    "GET /readyz": Route(
        operation="getReadiness",
        summary="Succeeds once the models are recovered.",
        answer=reply_schemas.Status,
        problems=(503,),
    ),
    "GET /openapi.json": Route(
        operation="getOpenApi", summary="This document.", answer=_Record, problems=()
    ),
    "GET /": Route(
        operation="getPage", summary="The live page.", answer=str, problems=(), media=("text/html")
    ),
}


@cache
def document() -> Json:
    """The whole OpenAPI document."""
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
                f"{status}": {"description": description, "content": problem}
                for status, description in _PROBLEMS.items()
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
    parameters = list(route.parameters)
    if "{name}" in path:
        parameters.insert(0, _NAME)
    operation = {
        "operationId": route.operation,
        "summary": route.summary,
        "parameters": parameters,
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
