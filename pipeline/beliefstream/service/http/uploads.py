"""Receives the bodies of requests, within a bound on the memory that they take together."""

import asyncio
from collections.abc import Awaitable, Callable

from aiohttp import web

from beliefstream.common.options import MAX_REQUEST_BYTES, format_size
from beliefstream.service.http.replies import BODY, Refusal

_MOST_BYTES = 4 * MAX_REQUEST_BYTES
# A body up to this size needs no room, so a single case never waits for a large upload.
_SMALL = 2**16
# In seconds: for room, for the next bytes of a body, and for all of it.
_ROOM_WAIT = 20.0
_SILENCE = 15.0
_WHOLE_TIME = 300.0


class Uploads:
    """Accounts for the memory of the bodies that are being handled.

    A large body waits for room before it is read, and TCP holds its sender back meanwhile.
    """

    def __init__(self) -> None:
        self._reserved = 0
        self._freed = asyncio.Event()

    @web.middleware
    async def receive(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        """The middleware that reads a request's body into `request[BODY]` for its handler."""
        body = bytearray()
        deadline = asyncio.get_running_loop().time() + _WHOLE_TIME
        await _read(request, body, _SMALL, deadline)
        # A compressed body, or one of no stated length, may take as much as any request.
        if request.content_length and "Content-Encoding" not in request.headers:
            most = request.content_length
        else:
            most = MAX_REQUEST_BYTES
        room = most if len(body) > _SMALL else 0
        await self._reserve(room)
        try:
            await _read(request, body, MAX_REQUEST_BYTES, deadline)
            if len(body) > MAX_REQUEST_BYTES:
                raise web.HTTPRequestEntityTooLarge(MAX_REQUEST_BYTES, len(body))
            request[BODY] = bytes(body)
            body.clear()
            return await handler(request)
        finally:
            # A refusal's traceback, or a connection that is kept open, would hold on to them.
            body.clear()
            request[BODY] = b""
            self._reserved -= room
            self._freed.set()

    async def _reserve(self, room: int) -> None:
        try:
            async with asyncio.timeout(_ROOM_WAIT):
                while self._reserved + room > _MOST_BYTES:
                    self._freed.clear()
                    await self._freed.wait()
        except TimeoutError:
            limit = format_size(_MOST_BYTES)
            raise Refusal(
                429, f"other uploads fill the limit of {limit}. Nothing was stored; retry"
            ) from None
        self._reserved += room


async def _read(request: web.Request, body: bytearray, most: int, deadline: float) -> None:
    """Add to `body` until the request ends, or until it has more than `most` bytes."""
    if request.content.at_eof():
        return
    try:
        async with asyncio.timeout_at(deadline):
            while len(body) <= most and not request.content.at_eof():
                async with asyncio.timeout(_SILENCE):
                    body += await request.content.readany()
    except TimeoutError:
        raise Refusal(
            408, "the body came too slowly. Nothing was stored; send it again, or split it"
        ) from None
