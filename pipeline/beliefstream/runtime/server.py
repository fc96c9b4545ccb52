"""Puts a service on a port."""

import asyncio
import os
import signal
import socket
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from aiohttp import web
from yarl import URL

from beliefstream.errors import BeliefstreamError
from beliefstream.runtime.service import Service

_EXIT_GRACE = 5.0


@asynccontextmanager
async def listening(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Serve `app` and give its URL. Port 0 takes any free port."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=3)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise BeliefstreamError(
                f"cannot listen on {host}:{port}: {cause}. Choose another --port or --host"
            ) from None
        reachable = socket.gethostname() if host in ("0.0.0.0", "::") else host
        yield str(URL.build(scheme="http", host=reachable, port=runner.addresses[0][1]))
    finally:
        await runner.cleanup()


def serve(service: Service, app: web.Application, host: str, port: int) -> None:
    """Run until SIGTERM or Ctrl-C, as the last thing that this process does."""

    async def run() -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            with suppress(NotImplementedError):  # Windows
                asyncio.get_running_loop().add_signal_handler(number, service.stopping.set)
        status = 1
        try:
            async with listening(app, host, port) as url:
                await service.run(url)
            status = 0
        finally:
            _exit_soon(status)

    asyncio.run(run())


def _exit_soon(status: int) -> None:
    """A stuck thread or task, which may be why the service ended, would keep an ordinary exit waiting."""
    timer = threading.Timer(_EXIT_GRACE, os._exit, [status])
    timer.daemon = True
    timer.start()


@contextmanager
def in_background(service: Service, app: web.Application, port: int = 0) -> Iterator[str]:
    """Run on loopback, on a thread of its own, for the length of a `with` block. Gives the URL."""
    listens: Future[tuple[str, asyncio.AbstractEventLoop]] = Future()

    async def run() -> None:
        async with listening(app, "127.0.0.1", port) as url:
            listens.set_result((url, asyncio.get_running_loop()))
            await service.run(url)

    with ThreadPoolExecutor(1, thread_name_prefix="service") as thread:
        running: Future[Any] = thread.submit(asyncio.run, run())
        wait([listens, running], return_when=FIRST_COMPLETED)
        url, loop = listens.result() if listens.done() else running.result()
        try:
            yield url
        finally:
            if not running.done():
                loop.call_soon_threadsafe(service.stopping.set)
            running.result()
