"""The routes about the members of a fleet."""

import asyncio
from dataclasses import asdict
from typing import Any

from aiohttp import web

from beliefstream.cases.events import member_named
from beliefstream.common.errors import quoted, suggestion
from beliefstream.io.networks import native
from beliefstream.network.model import Network
from beliefstream.service.http.query_scheduler import QueryScheduler
from beliefstream.service.http.replies import (
    FORWARDED,
    Peers,
    Refusal,
    json_response,
    model_name,
    rendered,
    served_spec,
)
from beliefstream.service.service import Service
from beliefstream.stream.processor import Processor

# How many seconds another worker may take to list its members.
_LISTING_TIME = 20.0


def asked_member(service: Service, name: str, request: web.Request, in_body: object) -> str | None:
    """The member that a question is about, from the query string or else from the body.

    Outside a fleet, one in the body is ignored like any unknown field.
    """
    if "member" in request.query:
        _require_fleet(service, name)
    if not served_spec(service, name).prior.fleet:
        return None
    return member_named(request.query.get("member", in_body))


class MemberRoutes:
    """Lists a fleet's members, and gives each one's network."""

    def __init__(self, service: Service, peers: Peers, scheduler: QueryScheduler) -> None:
        self._service = service
        self._host = service.host
        self._peers = peers
        self._scheduler = scheduler

    def under(self, prefix: str) -> list[web.RouteDef]:
        """The routes, under the path of a model."""
        return [
            web.get(f"{prefix}/members", self._list),
            web.get(prefix + "/members/{member:.+}", self._network),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        """List the members of all parts. A list that lacked one worker's is refused."""
        name = _require_fleet(self._service, model_name(self._service, request))
        parts = self._service.parts(name)
        found = {
            part: await self._scheduler.ask(part, _standings)
            for part in parts
            if self._host.runs(part)
        }
        if FORWARDED in request.headers:  # another worker is collecting the list
            return json_response(found)
        owners = set()
        for part in parts:
            owner = None if part in found else self._service.owner(part)
            if owner:
                owners.add(owner)
        asked = (
            self._peers.get(owner + request.rel_url.raw_path, _LISTING_TIME) for owner in owners
        )
        for answer in await asyncio.gather(*asked):
            found = (answer or {}) | found
        if len(found) < len(parts):
            raise Refusal(
                503,
                f"some members of {quoted(name)} are being recovered or moved between workers. "
                "Retry",
            )
        members = [member for part in parts for member in found[part]]
        return await rendered(lambda: sorted(members, key=lambda member: -member["difference"]))

    async def _network(self, request: web.Request) -> web.Response:
        name = _require_fleet(self._service, model_name(self._service, request))
        member = request.match_info["member"]
        part = self._service.part_of(name, member)
        if not self._host.runs(part):
            return await self._peers.forward(part, request)

        def network(processor: Processor) -> Network:
            members = processor.engine.members
            if not members or member not in members.slots:
                remedy = (
                    suggestion(member, members.slots)
                    if members
                    else "A member appears with its first case"
                )
                raise Refusal(404, f"the fleet has no member {quoted(member)}. {remedy}")
            return members.network_of(member)

        found = await self._scheduler.ask(part, network)
        return await rendered(lambda: native.to_document(found))


def _require_fleet(service: Service, name: str) -> str:
    if not served_spec(service, name).prior.fleet:
        raise Refusal(
            404, f"model {quoted(name)} is no fleet, and has no members. Serve it with --fleet"
        )
    return name


def _standings(processor: Processor) -> list[dict[str, Any]]:
    members = processor.engine.members
    return [asdict(standing) for standing in members.standings()] if members else []
