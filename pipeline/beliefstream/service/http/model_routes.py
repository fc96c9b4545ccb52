"""The routes that add, replace and retire a model while the service runs."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypedDict

from aiohttp import web

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.io.networks.document import parse_json, parse_yaml
from beliefstream.io.networks.native import from_document
from beliefstream.network.model import Network
from beliefstream.service.catalogue import partition_in
from beliefstream.service.host import choose_targets
from beliefstream.service.http.replies import (
    BODY,
    Peers,
    Refusal,
    is_set,
    json_response,
    model_name,
)
from beliefstream.service.service import Service
from beliefstream.stream import edits
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import families_of

#: Makes a network and its targets from a parsed file and a name, with the options that the service
#: applies to its own files.
Preparing = Callable[[Any, str], tuple[Network, tuple[str, ...]]]
PREPARING = web.AppKey[Preparing]("preparing")

_LONGEST_NAME = 200
# In seconds: how long a request waits for its change to be applied, and how soon the model's pace
# is taken to predict whether it will be.
_APPLYING_TIME = 15.0
_TIME_TO_SEE_PACE = 2.0
_FLAGS = ("accept_edits", "keep_cases")


class Changed(TypedDict):
    """A change to a model, which is now durable.

    It is not yet `applied` while the model works through the cases that came before it.
    """

    name: str
    revision: int
    applied: bool
    changes: dict[str, str]


class ModelRoutes:
    """Handles PUT and DELETE of a model, on the worker that owns its home partition."""

    def __init__(self, service: Service, peers: Peers) -> None:
        self._service = service
        self._host = service.host
        self._peers = peers
        self._one_at_a_time = asyncio.Lock()

    def under(self, prefix: str) -> list[web.RouteDef]:
        """The routes, at the path of a model."""
        return [web.put(prefix, self._put), web.delete(prefix, self._retire)]

    async def _put(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        body = request[BODY]
        if len(name) > _LONGEST_NAME or not name.isprintable() or partition_in(name) is not None:
            raise Refusal(
                400,
                f"{quoted(name)} cannot name a model. Use up to {_LONGEST_NAME} printable "
                "characters",
            )
        unknown = [key for key in request.query if key not in _FLAGS]
        if unknown:
            raise Refusal(
                400, f"unknown parameter {quoted(unknown[0])}. Expected {' or '.join(_FLAGS)}"
            )
        accept_edits, keep_cases = (is_set(request, flag) for flag in _FLAGS)
        if not self._is_home(name):
            return await self._peers.forward(name, request)
        async with self._one_at_a_time:
            await self._service.catch_up()
            prepare = request.app.get(PREPARING, _prepare_without_options)
            current = self._host.catalogue.known.get(name)
            if current is None and name in self._host.not_served:
                remedy = "Start the service with its file, or choose another name"
                raise Refusal(409, f"model {quoted(name)} is stored but not served. {remedy}")
            put, changes = await asyncio.to_thread(
                self._checked_command, name, body, prepare, keep_cases, current
            )
            if changes and not (accept_edits or keep_cases):
                raise Refusal(
                    409,
                    f"model {quoted(name)} has learned with another network: "
                    f"{edits.describe(changes)}. Nothing was changed. With --accept-edits "
                    "(?accept_edits) those families start from their prior, and with "
                    "--keep-cases (?keep_cases) they keep their cases where they can",
                )
            put = await self._service.put(put)
        return await self._answer(put, changes, 200 if current else 201)

    async def _retire(self, request: web.Request) -> web.Response:
        await self._service.catch_up()
        name = model_name(self._service, request)
        if not self._is_home(name):
            return await self._peers.forward(name, request)
        async with self._one_at_a_time:
            spec = self._host.catalogue.known[name]
            retirement = await asyncio.to_thread(
                PutNetwork.of, spec.prior, spec.targets, retired=True
            )
            put = await self._service.put(retirement)
        return await self._answer(put, {}, 200)

    def _is_home(self, name: str) -> bool:
        return self._service.ready and self._service.owner(name) is None

    def _checked_command(
        self,
        name: str,
        body: bytes,
        prepare: Preparing,
        keep_cases: bool,
        current: ModelSpec | None,
    ) -> tuple[PutNetwork, dict[str, str]]:
        """The command for a request's network, and how its families differ from the current."""
        network, targets = prepare(_parsed(body), name)
        put = PutNetwork.of(replace(network, name=name), targets, keep_cases)
        spec = self._host.catalogue.following(put)
        if current and (spec.prior.fleet is None) != (current.prior.fleet is None):
            raise Refusal(
                409,
                "a running model cannot become a fleet or stop being one. Put it under a new name",
            )
        Processor(spec)  # refuses a network that cannot be run, before anything is stored
        if not current:
            return put, {}
        return put, edits.differences(families_of(current.prior), families_of(spec.prior))

    async def _answer(self, put: PutNetwork, changes: dict[str, str], status: int) -> web.Response:
        applied = await self._is_applied_soon(put)
        answer = Changed(name=put.model, revision=put.revision, applied=applied, changes=changes)
        return json_response(answer, status if applied else 202)

    async def _is_applied_soon(self, put: PutNetwork) -> bool:
        """Wait for the model to apply a command, and return whether it did.

        This gives up early on a backlog that, at the model's pace, would outlast the wait.
        """
        host = self._host
        begun = time.monotonic()
        start = host.positions.get(put.model, 0)
        while host.revisions.get(put.model, 0) < put.revision:
            waited = time.monotonic() - begun
            done = host.positions.get(put.model, start) - start
            time_to_go = 0.0
            if waited > _TIME_TO_SEE_PACE:
                time_to_go = waited * host.lag.get(put.model, 0) / max(done, 1)
            if waited + time_to_go > _APPLYING_TIME:
                return False
            await asyncio.sleep(0.05)
        return True


def _prepare_without_options(document: Any, name: str) -> tuple[Network, tuple[str, ...]]:
    network = from_document(document, name, None)
    return network, choose_targets([network], [])[0]


def _parsed(body: bytes) -> Any:
    try:
        text = body.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise NetworkError(
            "the body is not UTF-8. Send a network file in YAML or JSON, or use `put`"
        ) from None
    is_json = text.lstrip().startswith("{") and '"nodes"' in text
    return parse_json(text) if is_json else parse_yaml(text)
