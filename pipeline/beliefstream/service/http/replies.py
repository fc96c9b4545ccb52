"""What the routes have in common: refusals, JSON, and forwarding a request to another worker."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiohttp
import orjson
from aiohttp import web
from yarl import URL

from beliefstream.common.client_tls import client_context
from beliefstream.common.errors import quoted, suggestion
from beliefstream.service.http.access import Access
from beliefstream.service.service import Service
from beliefstream.stream.spec import ModelSpec

#: The header that marks a request from another worker. Such a request is never forwarded again.
FORWARDED = "Beliefstream-Forwarded"
#: Set on each request before its handler runs.
BODY = web.RequestKey("body", bytes)

_FORWARDING_TIMEOUT = aiohttp.ClientTimeout(total=30, connect=3)
_HEADERS_OF_STATUS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}
_TRUTHS = {"true": True, "1": True, "": True, "false": False, "0": False}


class Refusal(Exception):
    """Ends a request with this HTTP status and message."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def model_name(service: Service, request: web.Request) -> str:
    """The name of the model in a request's path. It is refused unless it is served."""
    return served_spec(service, request.match_info["name"]).name


def served_spec(service: Service, name: str) -> ModelSpec:
    """The spec of a served model, or else a 404.

    Ask afresh after each `await`, as the model may have been retired meanwhile.
    """
    if name not in service.host.specs:
        if name in service.host.catalogue.known:
            raise Refusal(
                404, f"model {quoted(name)} is retired. Put its network again to go on with it"
            )
        raise Refusal(404, f"unknown model {quoted(name)}. {suggestion(name, service.host.specs)}")
    return service.host.specs[name]


def is_set(request: web.Request, flag: str) -> bool:
    """Whether a flag is true in a request's query string. A flag with no value is true."""
    value = request.query.get(flag, "false")
    if value.lower() not in _TRUTHS:
        raise Refusal(400, f"`{flag}` is {quoted(value)}. Expected true or false")
    return _TRUTHS[value.lower()]


def json_response(value: Any, status: int = 200) -> web.Response:
    """A response in JSON, with the headers that its status calls for."""
    headers = _HEADERS_OF_STATUS.get(status)
    return web.Response(
        body=orjson.dumps(value), status=status, content_type="application/json", headers=headers
    )


async def rendered(value: Callable[[], Any]) -> web.Response:
    """Compute a large value and its JSON on another thread, so that the event loop stays free."""
    return web.Response(
        body=await asyncio.to_thread(lambda: orjson.dumps(value())), content_type="application/json"
    )


class Peers:
    """An HTTP client for the other workers of the group."""

    def __init__(self, service: Service, access: Access) -> None:
        self._service = service
        self._access = access

    async def session(self, _: web.Application) -> AsyncIterator[None]:
        """Keep the client open while the application runs. This is an aiohttp cleanup context."""
        headers = {FORWARDED: "1"} | self._access.headers
        connector = aiohttp.TCPConnector(
            ssl=self._access.tls.client if self._access.tls else client_context()
        )
        session = aiohttp.ClientSession(
            headers=headers, timeout=_FORWARDING_TIMEOUT, connector=connector
        )
        async with session as self._client:
            yield

    async def get(self, url: str, seconds: float) -> Any:
        """The JSON there, or None if the worker does not give it in time."""
        try:
            timeout = aiohttp.ClientTimeout(total=seconds)
            async with self._client.get(
                URL(url, encoded=True), timeout=timeout, raise_for_status=True
            ) as reply:
                return await reply.json()
        except (aiohttp.ClientError, TimeoutError):
            return None

    async def forward(
        self, name: str, request: web.Request, body: bytes | None = None
    ) -> web.Response:
        """Pass a request to the worker that runs the named model or part, and give its answer."""
        owner = self._service.owner(name)
        if owner is None or FORWARDED in request.headers:
            raise Refusal(
                503, f"model {quoted(name)} is being recovered or moved between workers. Retry"
            )
        url = URL(owner + request.rel_url.raw_path_qs, encoded=True)
        try:
            async with self._client.request(
                request.method, url, data=body or request[BODY] or None
            ) as reply:
                if reply.status == 401:
                    raise Refusal(
                        502, f"the worker at {owner} has another token. Give all workers the same"
                    )
                return web.Response(
                    body=await reply.read(), status=reply.status, content_type=reply.content_type
                )
        except (aiohttp.ClientError, TimeoutError):
            raise Refusal(
                503,
                f"model {quoted(name)} runs at {owner}, which does not answer. Retry, or check "
                "its --advertise and TLS",
            ) from None
