"""The embedded service must keep every case that it acknowledged, and learn each once."""

import random
import resource
import signal
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from beliefstream import load
from beliefstream.service.embedded import database
from beliefstream.service.embedded.store import open_folder_store
from beliefstream.service.host import PendingSnapshot
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support import CLINIC, ROOT, faulty
from tests.support.events import accounted
from tests.support.processes import run, run_json
from tests.support.trial import RULE_OPTIONS, Model


class Folder:
    def __init__(self, tmp_path):
        self.model, self.state = Model("pump", tmp_path, seed=0), tmp_path / "state"
        self.arguments = [self.model.path, "--state", self.state, "--snapshot-interval", 0.2, *RULE_OPTIONS]

    def feed(self, service, count):
        assert service.post_lines("pump", self.model.draw(count)).status == 202

    def check(self, service):
        service.wait_until(lambda: self.model.is_done(service.models().get("pump")))
        with open_folder_store(self.state, "pump") as store:
            self.model.check(store.newest())

    def query(self, statement):
        with closing(sqlite3.connect(self.state / database.FILE_NAME)) as connection:
            return connection.execute(statement).fetchall()


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def test_kill_9_at_random_moments_and_inside_a_snapshot(folder, start_service):
    chance = random.Random(0)
    for _ in range(3):
        service = start_service(*folder.arguments)
        for _ in range(4):
            folder.feed(service, chance.randint(1, 1500))
        time.sleep(chance.uniform(0, 0.2))
        service.kill()

    service = start_service(*folder.arguments, "--snapshot-interval", "1h")
    for _ in range(2):
        folder.feed(service, 100)
    service.kill()
    dying = start_service(*folder.arguments, command=faulty.command("die-inside-a-transaction"), cwd=ROOT, wait=False)
    assert dying.exit_status() == -signal.SIGKILL

    folder.check(start_service(*folder.arguments))
    assert folder.query("SELECT count(*) FROM results") == [(len(folder.model.results),)]
    assert folder.query("SELECT count(*) FROM events") == [(0,)], "a snapshot should replace the events it covers"


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit to make writes fail")
def test_a_failed_disk_write_is_refused_and_loses_nothing(folder, start_service):
    service = start_service(*folder.arguments)
    folder.feed(service, 500)
    folder.check(service)
    unlimited = resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE)

    def limit_files_to(size):
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size, unlimited[1]))

    limit_files_to(4096)
    payloads = folder.model.draw(500)
    reply = service.post_lines("pump", payloads)
    assert reply.status == 503 and "Check that the disk has room" in reply.json["error"]
    limit_files_to(unlimited[0])
    assert service.post_lines("pump", payloads).status == 202
    folder.check(service)
    service.stop()

    # This time the cases are stored, and it is their snapshot that fails.
    service = start_service(*folder.arguments, "--snapshot-interval", "1h")
    for _ in range(2):
        folder.feed(service, 200)
    limit_files_to(4096)
    service.process.terminate()
    assert service.exit_status() == 1 and "Check that the disk has room" in service.log
    folder.check(start_service(*folder.arguments))


def test_a_second_service_on_one_folder_is_refused(folder, start_service):
    service = start_service(*folder.arguments)
    assert "in use by another beliefstream service" in run("serve", *folder.arguments, "--port", 0, status=1).stderr
    folder.feed(service, 50)
    folder.check(service)


def test_a_full_backlog_is_refused_and_send_waits_it_out(folder, start_service, tmp_path):
    service = start_service(*folder.arguments, "--max-backlog", 100)
    assert service.post_lines("pump", [b"{}"] * 500).status == 413
    with closing(sqlite3.connect(folder.state / database.FILE_NAME)) as blocker, ThreadPoolExecutor(1) as thread:
        blocker.execute("BEGIN IMMEDIATE")  # the disk is busy, so the first post stays in the backlog
        payloads = folder.model.draw(80)
        posts = [thread.submit(service.post_lines, "pump", payloads)]
        service.wait_until(lambda: posts[0].running())
        time.sleep(0.5)
        assert service.post_lines("pump", payloads).status == 429
        blocker.rollback()
        assert posts[0].result().status == 202
    (tmp_path / "log.jsonl").write_bytes(b"\n".join(folder.model.draw(1000)))
    assert run_json("send", tmp_path / "log.jsonl", "--model", "pump", "--url", service.url)["sent"] == 1000
    folder.check(service)
    assert accounted(service.models()["pump"]) == 1080


def test_only_the_newest_results_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "KEPT_OUTCOMES", 3)
    with closing(database.Database(tmp_path, create=True)) as stored:
        events = [Event(position, b'{"evidence": {}}') for position in range(10)]
        stored.add_outcomes("m", 0, 10, Processor(ModelSpec(load(CLINIC))).process(events))
        stored.save(PendingSnapshot("m", 10, bytearray(), {}))
        assert [position for position, _ in stored.outcomes("results", "m", 0, 100)] == [7, 8, 9]


@pytest.mark.parametrize(("damage", "message"), [(None, "version 2"), (b"no database" * 500, "not a database")])
def test_a_state_file_that_cannot_be_read_is_left_alone(tmp_path, damage, message):
    path = tmp_path / database.FILE_NAME
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 2")
    path.write_bytes(before := damage or path.read_bytes())
    assert message in run("serve", CLINIC, "--state", tmp_path, "--port", 0, status=1).stderr
    assert path.read_bytes() == before


def test_a_sync_reaches_the_disk_on_macos_too(tmp_path):
    with closing(database.Database(tmp_path, create=True)) as state:
        assert [state._db.execute(f"PRAGMA {it}").fetchone() for it in ("fullfsync", "synchronous")] == [(1,), (2,)]
