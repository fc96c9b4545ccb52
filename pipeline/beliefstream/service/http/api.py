"""The HTTP application: its middleware, and the main routes.

The routes are the same with and without Kafka. A request about a model that another worker has is
forwarded to that worker.
"""

import asyncio
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.decoding import decode_one
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.common.options import MAX_REQUEST_BYTES, format_size
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import RegistryError
from beliefstream.io.networks import native
from beliefstream.monitoring import page
from beliefstream.monitoring.headlines import full_figures
from beliefstream.monitoring.metrics import exposition
from beliefstream.monitoring.view import model_view, node_view, target_view
from beliefstream.service.http import openapi, queries, query_routes
from beliefstream.service.http.access import Access
from beliefstream.service.http.member_routes import MemberRoutes, asked_member
from beliefstream.service.http.model_routes import ModelRoutes
from beliefstream.service.http.posts import PostReader
from beliefstream.service.http.query_scheduler import QueryScheduler
from beliefstream.service.http.replies import (
    BODY,
    FORWARDED,
    Peers,
    Refusal,
    is_set,
    json_response,
    model_name,
    rendered,
)
from beliefstream.service.http.uploads import Uploads
from beliefstream.service.service import Service, StorageError

JSON_LINES = "application/x-ndjson"
MODEL_ROUTE = "/models/{name:[^/]+}"
#: The application's key for the mapper of posted records, if `serve` was given a mapping.
MAPPER = web.AppKey("mapper", Mapper)

# Seconds to wait for another worker's list of models, and for this service to start.
_LISTING_TIME = 3.0
_START_WAIT = 30.0
# Probes carry no token, and the page holds no data until it has asked for one.
_PUBLIC_PATHS = ("/healthz", "/readyz", "/", "/openapi.json")
_STATUS_OF_CODE = {"too_large": 413, "malformed": 400}

T = TypeVar("T")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def create_app(service: Service, access: Access | None = None) -> web.Application:
    """Build the application that serves `service`. By default it asks for no token."""
    access = access or Access()
    peers = Peers(service, access)
    scheduler = QueryScheduler(service)
    api = _Api(service, access, peers, scheduler)
    middlewares = [
        api.shield_changes,
        _errors_as_json,
        api.check_access,
        api.wait_for_start,
        Uploads().receive,
    ]
    app = web.Application(middlewares=middlewares)
    app.cleanup_ctx.append(peers.session)
    app.add_routes(
        [
            web.post(f"{MODEL_ROUTE}/cases", api.post_cases),
            web.post(f"{MODEL_ROUTE}/query", api.query),
            web.post(f"{MODEL_ROUTE}/explain", api.explain),
            web.get(f"{MODEL_ROUTE}/evaluation", api.evaluation),
            web.get(f"{MODEL_ROUTE}/view", api.view),
            web.post(f"{MODEL_ROUTE}/view/diagnosis", api.diagnosis),
            web.get(MODEL_ROUTE, api.network_file),
            web.get("/models", api.models),
            web.get("/", api.live_page),
            web.get("/view/models", api.model_names),
            web.get("/metrics", api.metrics),
            web.get("/healthz", api.health),
            web.get("/readyz", api.readiness),
            web.get("/openapi.json", api.description),
        ]
    )
    app.add_routes(query_routes.QuestionRoutes(service, peers, scheduler).under(MODEL_ROUTE))
    app.add_routes(MemberRoutes(service, peers, scheduler).under(MODEL_ROUTE))
    app.add_routes(ModelRoutes(service, peers).under(MODEL_ROUTE))
    return app


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Answer each expected error with its HTTP status and a message in JSON."""
    try:
        if (request.content_length or 0) > MAX_REQUEST_BYTES:
            raise web.HTTPRequestEntityTooLarge(MAX_REQUEST_BYTES, request.content_length or 0)
        return await handler(request)
    except Refusal as refusal:
        return json_response({"error": str(refusal)}, refusal.status)
    except CaseError as error:
        status = _STATUS_OF_CODE.get(error.code, 422)
        return json_response({"error": str(error), "code": error.code}, status)
    except BeliefstreamError as error:
        is_unavailable = isinstance(error, StorageError | RegistryError)
        return json_response({"error": str(error)}, 503 if is_unavailable else 422)
    except web.HTTPRequestEntityTooLarge:
        limit = format_size(MAX_REQUEST_BYTES)
        return json_response(
            {"error": f"the request is larger than the limit of {limit}. Split it"}, 413
        )
    except (web.RequestPayloadError, ConnectionError):
        return json_response(
            {"error": "the request's body is damaged or cut short. Send it again"}, 400
        )


class _Api:
    """The handlers and the middleware that need the service."""

    def __init__(
        self, service: Service, access: Access, peers: Peers, scheduler: QueryScheduler
    ) -> None:
        self._service = service
        self._access = access
        self._peers = peers
        self._ask = scheduler.ask
        self._host = service.host
        self._forward = peers.forward
        # For each model, the posted events that are not yet in its log. They count as backlog.
        self._being_stored = Counter[str]()
        # The running changes are kept here, because the event loop holds tasks only weakly.
        self._changes: set[asyncio.Future[web.StreamResponse]] = set()
        # Posts that wait for a registry must leave threads for the other routes.
        self._mapping_threads = asyncio.Semaphore(2)

    def _changes_something(self, request: web.Request) -> bool:
        """Whether the request may change a model. A question is posted, but changes nothing."""
        is_question = request.match_info.handler in (self.query, self.explain, self.diagnosis)
        is_question |= request.match_info.route.name in query_routes.NAMES
        return request.method not in ("GET", "HEAD") and not is_question

    @web.middleware
    async def shield_changes(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Let a request that changes something finish, even if its client leaves.

        aiohttp cancels the handler then. That suits a question, but a change must not stop halfway.
        """
        if not self._changes_something(request):
            return await handler(request)
        change = asyncio.ensure_future(handler(request))
        self._changes.add(change)
        change.add_done_callback(self._changes.discard)
        return await asyncio.shield(change)

    @web.middleware
    async def check_access(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuse a request that lacks the right token, or that another site's page sent."""
        self._check_token(request)
        self._check_origin(request)
        return await handler(request)

    def _check_token(self, request: web.Request) -> None:
        authorization = request.headers.get("Authorization", "")
        if request.path in _PUBLIC_PATHS or self._access.admits(authorization):
            return
        if not self._access.admits_reader(authorization):
            raise Refusal(
                401, "the token is missing or wrong. Send it as `Authorization: Bearer TOKEN`"
            )
        if self._changes_something(request):
            raise Refusal(
                403, "this token may read and diagnose, but not teach. Use the service's main token"
            )

    def _check_origin(self, request: web.Request) -> None:
        """Refuse a post from a web page that this service did not serve.

        Any page in the operator's browser can post to a local port. By DNS rebinding it can even
        do so under its own site's name, so the name of the host is checked too.
        """
        origin = request.headers.get("Origin")
        if request.method in ("GET", "HEAD") or not origin:
            return
        origin_host = origin.partition("://")[2]
        host_without_port = re.sub(r":\d+$", "", request.host).strip("[]")
        if origin_host != request.host or not self._access.may_use(host_without_port):
            raise Refusal(
                403, "a page from another site may not post here. Send the request from a program"
            )

    @web.middleware
    async def wait_for_start(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Make a request about models wait, for a limited time, while the service starts."""
        if not self._service.started.is_set() and request.path.startswith("/models"):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._service.started.wait(), _START_WAIT)
        name = request.match_info.get("name")
        if name and name not in self._host.specs and self._service.ready:
            await self._service.catch_up()  # another worker may just have been given it
        return await handler(request)

    async def post_cases(self, request: web.Request) -> web.Response:
        """Add the posted cases to a model's log, and answer once they are stored."""
        name = model_name(self._service, request)
        limit = self._service.settings.max_backlog
        body = request[BODY]
        is_json_lines = request.content_type == JSON_LINES
        post = await self._read(
            name, request, lambda reader: reader.read(body, is_json_lines, limit)
        )
        model_name(self._service, request)  # it may have been retired while the records were mapped
        payloads = post.events
        if not payloads:
            return json_response(post.answer(), 202)
        backlog = self._host.lag.get(name, 0) + self._being_stored[name]
        if backlog + len(payloads) > limit:
            raise Refusal(
                429,
                f"the backlog would pass its limit of {limit:,} events. Nothing was stored; retry",
            )
        self._being_stored[name] += len(payloads)
        try:
            await self._service.store(name, payloads)
        finally:
            self._being_stored[name] -= len(payloads)
        return json_response(post.answer(), 202)

    async def query(self, request: web.Request) -> web.Response:
        """Give the posteriors of one case, without learning it."""
        part, member, case, body = await self._question(request)
        if not self._host.runs(part):
            return await self._forward(part, request, body)
        targets = request.query.getall("target", None)
        answer = await self._ask(
            part, lambda processor: queries.query(processor, case, targets), member
        )
        return json_response(answer)

    async def explain(self, request: web.Request) -> web.Response:
        """Explain the diagnosis of one node in one case."""
        part, member, case, body = await self._question(request)
        if not self._host.runs(part):
            return await self._forward(part, request, body)
        target = request.query.get("target", case.explain[0])
        if target is None:
            raise Refusal(400, "no node to explain. Add ?target=NODE")
        answer = await self._ask(
            part, lambda processor: queries.explanation(processor, case, target), member
        )
        return json_response(answer)

    async def diagnosis(self, request: web.Request) -> web.Response:
        """Diagnose one case for the live page."""
        name = model_name(self._service, request)
        case = decode_one(request[BODY])
        member = asked_member(self._service, name, request, case.member[0])
        part = self._service.part_of(name, member)
        if not self._host.runs(part):
            return await self._forward(part, request)
        focus = _chosen(request, "target", self._host.specs[name].prior.index)
        answer = await self._ask(
            part, lambda processor: queries.diagnosis(processor, case, focus), member
        )
        return json_response(answer)

    async def evaluation(self, request: web.Request) -> web.Response:
        """Give the prequential scores of a model's targets, or of one of them."""
        name = model_name(self._service, request)
        if name not in self._host.statuses:
            return await self._forward(name, request)
        scores = self._host.statuses[name].scores
        target = _chosen(request, "target", scores)
        targets = [target] if target else scores
        return await rendered(lambda: {node: full_figures(node, scores[node]) for node in targets})

    async def network_file(self, request: web.Request) -> web.Response:
        """Give the model as it has learned so far, as a network file in JSON."""
        name = model_name(self._service, request)
        if name not in self._host.statuses:
            return await self._forward(name, request)
        network = await self._ask(name, lambda processor: processor.learner.network)
        return json_response(await asyncio.to_thread(native.to_document, network))

    async def models(self, request: web.Request) -> web.Response:
        """List the models with their figures. Other workers are asked for those that they have."""
        found = {
            name: self._describe(name) for name in self._host.statuses if name in self._host.specs
        }
        if FORWARDED not in request.headers:
            owners = {self._service.owner(name) for name in self._host.specs if name not in found}
            asked = (self._peers.get(f"{owner}/models", _LISTING_TIME) for owner in owners if owner)
            for listed in await asyncio.gather(*asked):
                found = {entry["name"]: entry for entry in listed or ()} | found
            if not found and self._host.specs:
                raise Refusal(503, "the models are still being recovered. Wait for /readyz")
        return json_response([found[name] for name in self._host.specs if name in found])

    async def metrics(self, _: web.Request) -> web.Response:
        """Give this process's metrics in Prometheus's format."""
        # Copied here, because the event loop may change them while the thread writes the text.
        monitors = list(self._host.monitors.values())
        lag = dict(self._host.lag)
        body = await asyncio.to_thread(exposition, monitors, lag, self._service.figures)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def live_page(self, _: web.Request) -> web.Response:
        return web.Response(text=page.live_page(), content_type="text/html")

    async def model_names(self, _: web.Request) -> web.Response:
        """Name every model, whichever worker has it, and whether or not it is recovered yet."""
        return json_response(list(self._host.specs))

    async def view(self, request: web.Request) -> web.Response:
        """Give the live page's data for a model, or for one of its nodes or targets."""
        name = model_name(self._service, request)
        if name not in self._host.monitors:
            return await self._forward(name, request)
        monitor = self._host.monitors[name]
        live = {"lag": self._host.lag.get(name, 0), "time": time.time()}
        node = _chosen(request, "node", monitor.spec.prior.index)
        if node:
            return await rendered(lambda: node_view(monitor, node))
        target = _chosen(request, "target", monitor.status.scores)
        if target:
            return await rendered(lambda: target_view(monitor, target))
        return await rendered(lambda: model_view(monitor) | live)

    async def health(self, _: web.Request) -> web.Response:
        if not self._service.healthy:
            raise Refusal(503, "stalled: there is work but no progress. Restart the service")
        return json_response({"status": "ok"})

    async def readiness(self, _: web.Request) -> web.Response:
        if not self._service.ready:
            raise Refusal(503, "starting, recovering or stopping")
        return json_response({"status": "ready"})

    async def description(self, _: web.Request) -> web.Response:
        return await rendered(openapi.document)

    async def _question(self, request: web.Request) -> tuple[str, str | None, CaseBatch, bytes]:
        """Read a request about one case.

        Return the name of the part to ask, the member, the case, and the case's event as bytes.
        """
        name = model_name(self._service, request)
        body = request[BODY]
        if FORWARDED not in request.headers:  # one that was forwarded is mapped already
            body = await self._read(name, request, partial(PostReader.question, body=body))
        case = decode_one(body)
        member = asked_member(self._service, name, request, case.member[0])
        if is_set(request, "partial") or case.open[0]:
            case = case.as_partial()
        return self._service.part_of(name, member), member, case, body

    async def _read(self, name: str, request: web.Request, read: Callable[[PostReader], T]) -> T:
        """Call `read` with the model's `PostReader`. If a mapping applies, it runs in a thread."""
        prior = self._host.specs[name].prior
        mapper = request.app.get(MAPPER)
        if mapper is not None:
            mapper = mapper.only_for(name)
        if mapper is None or not mapper.streams:
            return read(PostReader(prior.states, by="member" if prior.fleet else None))
        headers = [(key.decode("latin-1"), value) for key, value in request.raw_headers]
        async with self._mapping_threads:
            return await asyncio.to_thread(read, PostReader(prior.states, mapper, headers))

    def _describe(self, name: str) -> dict[str, Any]:
        """A model's entry in the answer to `GET /models`."""
        status = self._host.statuses[name]
        return {
            "name": name,
            **status.tallies(),
            "sigma_mean": status.sigma_mean,
            "sigma_max": status.sigma_max,
            "rule": self._host.specs[name].rule,
            "position": status.position,
            "snapshot_position": self._host.saved.get(name),
            "lag": self._host.lag.get(name, 0),
            "evaluation": self._host.monitors[name].headlines.of(status.scores),
            "notices": [notice._asdict() for notice in status.notices],
        } | ({"members": status.members} if self._host.specs[name].prior.fleet else {})


def _chosen(request: web.Request, key: str, known: Collection[str]) -> str | None:
    """The value of the query parameter `key`, if it is given. It must be one of `known`."""
    name = request.query.get(key)
    if name is not None and name not in known:
        hint = suggestion(name, known) if known else "There is none"
        raise Refusal(404, f"unknown {key} {quoted(name)}. {hint}")
    return name
