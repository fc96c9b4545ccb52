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

#: Makes a network and its targets of a parsed file and a name, with the options that the service gives its own files.
Preparing = Callable[[Any, str], tuple[Network, tuple[str, ...]]]
PREPARING = web.AppKey[Preparing]("preparing")

_LONGEST_NAME = 200
_APPLYING_TIME = 15.0
_TIME_TO_SEE_PACE = 2.0
_FLAGS = ("accept_edits", "keep_cases")


class Changed(TypedDict):
    """The change is durable. It is not yet `applied` while the model works through the cases that came before it."""

    name: str
    revision: int
    applied: bool
    changes: dict[str, str]


class ModelRoutes:
    def __init__(self, service: Service, peers: Peers) -> None:
        self._service = service
        self._host = service.host
        self._peers = peers
        self._one_at_a_time = asyncio.Lock()

    def under(self, prefix: str) -> list[web.RouteDef]:
        return [web.put(prefix, self._put), web.delete(prefix, self._retire)]

    async def _put(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        body = request[BODY]
        if len(name) > _LONGEST_NAME or not name.isprintable() or partition_in(name) is not None:
            raise Refusal(
                400,
                f"{quoted(name)} cannot name a model. Use up to {_LONGEST_NAME} printable characters",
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
            prepare = request.app.get(PREPARING, _plainly)
            current = self._host.catalogue.known.get(name)
            if current is None and name in self._host.not_served:
                remedy = "Start the service with its file, or choose another name"
                raise Refusal(409, f"model {quoted(name)} is stored but not served. {remedy}")
            put, changes = await asyncio.to_thread(
                self._checked, name, body, prepare, keep_cases, current
            )
            if changes and not (accept_edits or keep_cases):
                raise Refusal(
                    409,
                    f"model {quoted(name)} has learned with another network: {edits.describe(changes)}. Nothing was "
                    "changed. With --accept-edits (?accept_edits) those families start from their prior, and with "
                    "--keep-cases (?keep_cases) they keep their cases where they can",
                )
            put = await self._service.put(put)
        return await self._answer(put, changes, 200 if current else 201)

    async def _retire(self, request: web.Request) -> web.Response:
        await self._service.catch_up()
        if not self._is_home(name := model_name(self._service, request)):
            return await self._peers.forward(name, request)
        async with self._one_at_a_time:
            spec = self._host.catalogue.known[name]
            put = await self._service.put(
                await asyncio.to_thread(PutNetwork.of, spec.prior, spec.targets, retired=True)
            )
        return await self._answer(put, {}, 200)

    def _is_home(self, name: str) -> bool:
        return self._service.ready and self._service.owner(name) is None

    def _checked(
        self,
        name: str,
        body: bytes,
        prepare: Preparing,
        keep_cases: bool,
        current: ModelSpec | None,
    ) -> tuple[PutNetwork, dict[str, str]]:
        """The order, once a model has been built from it on the side, and how its families differ."""
        network, targets = prepare(_parsed(body), name)
        put = PutNetwork.of(replace(network, name=name), targets, keep_cases)
        spec = self._host.catalogue.following(put)
        if current and (spec.prior.fleet is None) != (current.prior.fleet is None):
            raise Refusal(
                409,
                "a running model cannot become a fleet or stop being one. Put it under a new name",
            )
        Processor(spec)
        return put, edits.differences(
            families_of(current.prior), families_of(spec.prior)
        ) if current else {}

    async def _answer(self, put: PutNetwork, changes: dict[str, str], status: int) -> web.Response:
        applied = await self._is_applied_soon(put)
        answer = Changed(name=put.model, revision=put.revision, applied=applied, changes=changes)
        return json_response(answer, status if applied else 202)

    async def _is_applied_soon(self, put: PutNetwork) -> bool:
        """It does not wait out a backlog that, at the model's pace, will last longer than the wait."""
        host = self._host
        begun = time.monotonic()
        start = host.positions.get(put.model, 0)
        while host.revisions.get(put.model, 0) < put.revision:
            waited = time.monotonic() - begun
            done = host.positions.get(put.model, start) - start
            time_to_go = (
                waited * host.lag.get(put.model, 0) / max(done, 1)
                if waited > _TIME_TO_SEE_PACE
                else 0.0
            )
            if waited + time_to_go > _APPLYING_TIME:
                return False
            await asyncio.sleep(0.05)
        return True


def _plainly(document: Any, name: str) -> tuple[Network, tuple[str, ...]]:
    network = from_document(document, name, None)
    return network, choose_targets([network], [])[0]


def _parsed(body: bytes) -> Any:
    try:
        text = body.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise NetworkError(
            "the body is not UTF-8. Send a network file in YAML or JSON, or use `put`"
        ) from None
    return (
        parse_json(text)
        if text.lstrip().startswith("{") and '"nodes"' in text
        else parse_yaml(text)
    )
