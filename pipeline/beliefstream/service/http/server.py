"""Puts a service on a port."""

import asyncio
import atexit
import ctypes
import os
import platform
import signal
import socket
import ssl
import sys
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from aiohttp import web
from yarl import URL

from beliefstream.common.errors import BeliefstreamError
from beliefstream.service.service import Service

# In seconds, like the two times below.
_SWITCH_INTERVAL = 0.0005
# How long leftover tasks get to end, and then how long the process gets to exit by itself.
_TIDY_TIME = 2.0
_EXIT_GRACE = 5.0
# glibc's numbers for these options.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MALLOC_OPTIONS = {_M_TRIM_THRESHOLD: 2**25, _M_MMAP_THRESHOLD: 2**24}


@asynccontextmanager
async def listening(
    app: web.Application, host: str, port: int, tls: ssl.SSLContext | None = None
) -> AsyncIterator[str]:
    """Serve `app` and give its URL. Port 0 takes any free port."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=3, handler_cancellation=True)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, ssl_context=tls).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise BeliefstreamError(
                f"cannot listen on {host}:{port}: {cause}. Choose another --port or --host"
            ) from None
        reachable = socket.gethostname() if host in ("0.0.0.0", "::") else host
        scheme = "https" if tls else "http"
        bound_port = runner.addresses[0][1]
        yield str(URL.build(scheme=scheme, host=reachable, port=bound_port))
    finally:
        await runner.cleanup()


def serve(
    service: Service, app: web.Application, host: str, port: int, tls: ssl.SSLContext | None = None
) -> None:
    """Run until SIGTERM or Ctrl-C, as the last thing that this process does."""

    async def run() -> None:
        _on_stop_signals(service.stopping.set)
        async with listening(app, host, port, tls) as url:
            await service.run(url)

    # A batch releases the interpreter's lock many times, and during an audit it waits this long to
    # get it back each time.
    sys.setswitchinterval(_SWITCH_INTERVAL)
    _keep_freed_memory()
    # `asyncio.run` would wait for every leftover task before it let a failure be printed.
    loop = asyncio.new_event_loop()
    status = 1
    try:
        loop.run_until_complete(run())
        status = 0
    finally:
        if not loop.run_until_complete(_end_other_tasks()):
            atexit.register(os._exit, status)  # or each would print a traceback as it is collected
        _exit_soon(status)


def _keep_freed_memory() -> None:
    """Have glibc keep freed memory for reuse.

    By default it returns each batch's buffers to the system, and the next batch pays to fault them
    in again.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


def _on_stop_signals(stop: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    for name in ("SIGTERM", "SIGINT", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number is None:
            continue
        try:
            loop.add_signal_handler(number, stop)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))


async def _end_other_tasks() -> bool:
    """Cancel every other task, and return whether all ended in time."""
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=_TIDY_TIME)
    return len(asyncio.all_tasks()) == 1


def _exit_soon(status: int) -> None:
    """Force an exit after a while, as a stuck thread would keep an ordinary exit waiting."""
    timer = threading.Timer(_EXIT_GRACE, os._exit, [status])
    timer.daemon = True
    timer.start()


@contextmanager
def in_background(service: Service, app: web.Application, port: int = 0) -> Iterator[str]:
    """Serve on loopback, on a thread of its own, during a `with` block. Gives the URL."""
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
