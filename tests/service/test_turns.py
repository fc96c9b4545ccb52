"""A job that takes long holds up only its own model, in a service that runs in this process."""

import asyncio
import threading
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from unittest.mock import patch

import pytest

from beliefstream import load
from beliefstream.common.heartbeat import heartbeat
from beliefstream.common.options import ServiceSettings
from beliefstream.learning.engine import Engine
from beliefstream.service.embedded.service import EmbeddedService, exclusive_database
from beliefstream.service.threads import OccupiedError, Threads
from beliefstream.stream.processor import ModelSpec
from tests.support import CLINIC

CASE = b'{"evidence": {"fever": "high"}}'


async def until(check):
    for _ in range(6000):
        if check():
            return
        await asyncio.sleep(0.01)
    pytest.fail("gave up waiting")


@asynccontextmanager
async def running(folder, snapshot_interval):
    specs = [ModelSpec(replace(load(CLINIC), name=name)) for name in ("a", "b")]
    with exclusive_database(folder) as database:
        service = EmbeddedService(specs, ServiceSettings(snapshot_interval, audit_interval=0), database)
        serving = asyncio.create_task(service.run("http://127.0.0.1"))
        await service.started.wait()
        yield service
        service.stopping.set()
        await serving


async def test_a_model_that_a_question_occupies_is_saved_afterwards_and_the_others_meanwhile(tmp_path):
    async with running(tmp_path, snapshot_interval=1) as service:
        host, answered = service.host, threading.Event()
        await service.store("a", [CASE])
        await until(lambda: host.saved["a"] == 1)
        await service.store("a", [CASE])
        question = asyncio.create_task(host.inspect("a", lambda _: answered.wait(100)))
        await service.store("b", [CASE])
        await until(lambda: host.saved["b"] == 1)
        assert not question.done()
        answered.set()
        await until(lambda: host.saved["a"] == 2)


async def test_a_stop_amid_a_costly_case_keeps_it_in_the_log_and_saves_the_other_models(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("beliefstream.service.batches._STOPPING_TIME", 0.5)

    def endless(*_):
        while True:
            heartbeat()
            time.sleep(0.01)

    with patch.object(Engine, "_learn_rest_of_weight", endless):
        async with running(tmp_path, snapshot_interval=3600) as service:
            await service.store("a", [CASE, CASE[:-1] + b', "weight": 3}'])
            await service.store("b", [CASE, CASE])
            await until(lambda: service.host.positions["b"] == 2)
    assert service.host.saved == {"a": 0, "b": 2} and "amid a costly case" in caplog.text
    async with running(tmp_path, snapshot_interval=0) as service:
        await until(lambda: service.host.saved["a"] == 2)
        assert await service.host.inspect("a", lambda it: it.engine.reviewer.weight) == 4


async def test_a_cancelled_job_ends_at_its_next_step_and_keeps_its_owner_until_then():
    threads, owner, may_go_on, steps = Threads(), threading.Event(), threading.Event(), []

    def job():
        steps.append(1)
        may_go_on.wait(100)
        heartbeat()
        steps.append(2)

    cancelled = asyncio.create_task(threads.run(job, owner))
    await until(lambda: steps)
    cancelled.cancel()
    assert await threads.run(lambda: "another's") == "another's"
    with pytest.raises(OccupiedError):
        await threads.run(list, owner, is_patient=False)
    may_go_on.set()
    assert await threads.run(lambda: list(steps), owner) == [1]
