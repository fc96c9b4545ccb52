"""The routes for a joint posterior, the most probable explanations, and an intervention."""

import codecs
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, TypedDict, TypeVar

import orjson
from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.decoding import decode_one
from beliefstream.common.errors import CaseError, quoted, suggestion
from beliefstream.inference.questions import answers
from beliefstream.inference.questions.search import Question
from beliefstream.model.learner import question_to, reported
from beliefstream.service.http.query_scheduler import QueryScheduler
from beliefstream.service.http.replies import BODY, Peers, model_name
from beliefstream.service.service import Service

#: The names of these routes, by which the middleware knows that they change no model.
NAMES = ("joint", "most-probable", "intervene")


class _Body(BaseModel):
    """The fields that all three questions have.

    Unknown fields are refused, unlike in an event, because a misspelt one would change the answer.
    """

    model_config = ConfigDict(extra="forbid", strict=True)

    evidence: dict[str, Any] = Field(description="The findings, as in a case event.")
    member: str | None = Field(
        None, description="In a fleet, the member to ask. By default, the pool."
    )
    partial: bool = Field(False, description="Blanks are not yet asked, and say nothing.")
    nodes: list[str] | None = Field(None, description="The nodes asked about. By default, all.")
    do: dict[str, Any] = Field(
        {}, description="Nodes to set, and their states. The findings are seen afterwards."
    )

    @property
    def case(self) -> CaseBatch:
        """The findings as a batch of one case."""
        return CaseBatch.of([self.evidence], self.partial)


class JointBody(_Body):
    """Asks for the posterior of each combination of some nodes' states."""

    nodes: list[str] = Field(description="The nodes asked about.")


class MostProbableBody(_Body):
    """Asks for the likeliest combinations of some nodes' states."""

    k: Annotated[int, Field(ge=1, le=answers.MOST_EXPLANATIONS, description="How many.")] = 1


class InterventionBody(_Body):
    """Asks for the posteriors of some nodes after others are set."""

    do: dict[str, Any] = Field(
        description="Nodes to set, and their states. The findings are seen afterwards."
    )


class JointAnswer(TypedDict):
    joint: list[answers.Combination]


class MostProbableAnswer(TypedDict):
    """The best comes first."""

    explanations: list[answers.Combination]


_B = TypeVar("_B", bound=_Body)


class QuestionRoutes:
    """The handlers of `/joint`, `/most-probable` and `/intervene`."""

    def __init__(self, service: Service, peers: Peers, scheduler: QueryScheduler) -> None:
        self._service = service
        self._host = service.host
        self._peers = peers
        self._scheduler = scheduler

    def under(self, prefix: str) -> list[web.RouteDef]:
        """The routes, with their paths under a model's `prefix`."""
        return [
            web.post(f"{prefix}/joint", self._handler(JointBody, self._joint), name="joint"),
            web.post(
                f"{prefix}/most-probable",
                self._handler(MostProbableBody, self._most_probable),
                name="most-probable",
            ),
            web.post(
                f"{prefix}/intervene",
                self._handler(InterventionBody, self._intervene),
                name="intervene",
            ),
        ]

    def _handler(
        self, shape: type[_B], answer: Callable[[str, _B], Awaitable[bytes]]
    ) -> Callable[[web.Request], Awaitable[web.Response]]:
        """Make a handler that reads a body of this `shape`, and answers it or forwards it."""

        async def handle(request: web.Request) -> web.Response:
            name = model_name(self._service, request)
            payload = request[BODY]
            if request.query:
                raise CaseError(
                    "this route takes nothing after `?`. Put the question in the body", "malformed"
                )
            body = _read(payload, shape)
            if body.member is not None and not self._host.specs[name].prior.fleet:
                raise CaseError(
                    f"model {quoted(name)} is no fleet. Leave `member` out", "malformed"
                )
            part = self._service.part_of(name, body.member)
            if not self._host.runs(part):
                return await self._peers.forward(part, request)
            return web.Response(body=await answer(part, body), content_type="application/json")

        return handle

    async def _joint(self, name: str, body: JointBody) -> bytes:
        return await self._search(
            name,
            body,
            "joint",
            lambda question: answers.named(question.nodes, answers.joint(question)),
        )

    async def _most_probable(self, name: str, body: MostProbableBody) -> bytes:
        return await self._search(
            name, body, "explanations", lambda question: answers.most_probable(question, body.k)
        )

    async def _intervene(self, name: str, body: InterventionBody) -> bytes:
        prediction, _ = await self._scheduler.ask(
            name,
            lambda processor: reported(processor.learner, body.case, body.nodes, do=body.do),
            body.member,
        )
        return orjson.dumps(prediction._asdict())

    async def _search(
        self, name: str, body: _Body, key: str, search: Callable[[Question], answers.Explanations]
    ) -> bytes:
        """Run a search on a copy of the parameters, so that the model can learn meanwhile."""
        return await self._scheduler.search(
            name,
            prepare=lambda processor: question_to(
                processor.learner, body.case, body.nodes, body.do
            ),
            search=lambda question: orjson.dumps({key: answers.as_json(search(question))}),
            member=body.member,
        )


def _read(payload: bytes, shape: type[_B]) -> _B:
    """Parse a question's body, or raise a `CaseError` about the first thing that is wrong."""
    decode_one(payload)  # applies an event's limits of size and depth, with the same errors
    try:
        return shape.model_validate_json(payload.removeprefix(codecs.BOM_UTF8))
    except ValidationError as error:
        # An unknown field comes first, as it may be a missing one that was misspelt.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        field = next(iter(problem["loc"]), "body")
        if problem["type"] == "extra_forbidden":
            cause = f"unknown field {quoted(field)}. {suggestion(field, shape.model_fields)}"
        elif problem["type"] == "missing":
            cause = f"`{field}` is missing. Add it"
        else:
            cause = f"`{field}` is {quoted(problem['input'])}. {problem['msg']}"
        raise CaseError(cause, "malformed") from None
