"""A `send` that is cut short and run again counts each row once."""

import json
import re
import shutil
import signal
from contextlib import suppress
from types import SimpleNamespace

import pytest

from beliefstream import load
from beliefstream.client import sending
from beliefstream.client.journal import Journal, open_journal
from beliefstream.client.sending import Destination, Sending
from beliefstream.client.stamps import stamped, unstamped
from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning
from beliefstream.io.logs.logs import open_log
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support import CLINIC, PUMP, ROOT, TRUE_PUMP, faulty
from tests.support.events import messy_stream
from tests.support.networks import write_events
from tests.support.processes import run, run_json
from tests.support.trial import RULES

CASE = {"evidence": {"fever": "high"}}


@pytest.fixture(autouse=True)
def journals(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(sending, "_EVENTS_PER_SEND", 100)
    return tmp_path / "home" / "beliefstream" / "sends"


def test_a_table_with_no_ids_that_is_sent_in_three_goes_gives_the_bits_of_one(
    start_service, storage, tmp_path, journals
):
    cases, replayed, exported = (tmp_path / name for name in ("cases.csv", "replayed.yaml", "exported.yaml"))
    run("simulate", TRUE_PUMP, "-n", 13_000, "--missing", 0.4, "--out", cases)
    service = start_service(PUMP, *storage, "--retry-window", 10)
    send = ["send", cases, "--model", "pump-station", *(storage if "--broker" in storage else ["--url", service.url])]
    run(*send, command=faulty.command("die-unacknowledged"), cwd=ROOT, status=-signal.SIGKILL)
    failed = run(*send, command=faulty.command("fail-unacknowledged"), cwd=ROOT, status=1)
    last = run_json(*send)
    entry = service.wait_for("pump-station", position=17_000)
    assert (entry["learned"], entry["dropped"], last["sent"], last["sent_before"]) == (13_000, 4000, 5000, 8000)
    assert "8,000 events, up to line 8001" in failed.stderr and f"--run {last['run']}" in failed.stderr
    run("export", "--model", "pump-station", *storage, "--out", exported)
    run("replay", PUMP, cases, "--out", replayed)
    assert exported.read_text() == replayed.read_text() and not list(journals.iterdir())

    run(*send)  # a send that has finished is repeated on purpose
    assert service.wait_for("pump-station", position=30_000)["learned"] == 26_000


def test_a_pipe_goes_on_under_the_name_that_was_printed(start_service, tmp_path):
    service, table = start_service(CLINIC, "--state", tmp_path / "state"), "fever\n" + "high\n" * 6500 + "hihg\n"
    send = ["send", "-", "--model", "clinic", "--url", service.url]
    failed = run(*send, input=table, command=faulty.command("fail-unacknowledged"), cwd=ROOT, status=1)
    run(*send, "--run", re.search(r"send it with --run (\w+)", failed.stderr)[1], input=table)
    entry = service.wait_for("clinic", position=12_501)
    assert (entry["learned"], entry["dropped"], entry["rejected"]) == (6500, 6000, 1)
    letters = run("dead-letters", "--model", "clinic", "--state", tmp_path / "state", "--events").stdout
    assert json.loads(letters) == {"evidence": {"fever": "hihg"}}  # with its stamp it would be dropped


class Model:
    """A processor as a destination, which can fail part of the way through a batch."""

    def __init__(self, name="here"):
        self.name, self.processor = name, Processor(ModelSpec(load(CLINIC), stream=RULES))

    def send(self, path, fails_after=None, **options):
        def deliver(batch):
            nonlocal fails_after
            stored = batch[:fails_after]
            self.processor.process([Event(*it) for it in enumerate(stored, self.processor.position)])
            if fails_after is not None and (fails_after := fails_after - len(batch)) <= 0:
                raise ConnectionError

        with open_journal(path, "clinic", None) as journal, suppress(ConnectionError):
            attempt = Sending(journal, Destination(self.name, deliver), **options)
            if attempt.needs_comparing:
                with open_log(path, None) as log:
                    attempt.require_same_start(log, "log")
            with open_log(path, None) as log:
                attempt.send(log, "log", None, print, lambda _: None)
        return self.processor.counts.learned

    def state(self):
        snapshot = self.processor.snapshot()
        snapshot.counts.dropped = 0
        return snapshot.model_dump(exclude={"position", "runs"})


def test_pieces_retries_and_bad_events_fare_as_in_an_unbroken_send(tmp_path):
    events = [it for it in messy_stream(load(CLINIC), 2000, seed=4) if stamped(it, "", 0) != it and b"[[[" not in it]
    log, unbroken, broken = write_events(tmp_path / "log.jsonl", events), Model(), Model()
    unbroken.send(log)
    for fails_after in (1, 250, 30, 100, 777, None):
        broken.send(log, fails_after)
    assert broken.state() == unbroken.state() and unbroken.processor.counts.rejected > 50
    assert broken.processor.counts.dropped > unbroken.processor.counts.dropped > 0


def test_a_changed_tail_is_sent_and_a_changed_start_is_refused(tmp_path):
    other, model = {"evidence": {"fever": "mild"}}, Model()
    log = write_events(tmp_path / "log.jsonl", [CASE] * 500)
    assert model.send(log, fails_after=250) == 250
    assert model.send(write_events(log, [CASE] * 300 + [other] * 300), fails_after=150) == 350
    write_events(log, [CASE] * 300 + [other] * 99 + [CASE] * 201)
    with pytest.raises(BeliefstreamError, match=r"stopped at line 400, .* --again .* --run (\w+)") as refusal:
        model.send(log)
    assert model.send(log, run=re.search(r"--run (\w+)", str(refusal.value))[1]) == 600


def test_again_starts_afresh_and_another_address_gets_everything(tmp_path):
    log, model = write_events(tmp_path / "log.jsonl", [CASE] * 500), Model()
    model.send(log, fails_after=250)
    assert model.send(log, fails_after=250, again=True) == 500
    model.name = "the same service, on another port"
    assert model.send(log, fails_after=450) == 700
    assert Model("another service").send(log) == 500


def test_without_a_journal_the_send_goes_ahead_with_a_warning(tmp_path, journals):
    log = write_events(tmp_path / "log.jsonl", [CASE] * 5)
    with open_journal(log, "clinic", None), pytest.warns(BeliefstreamWarning, match="another send"):
        assert Model().send(log) == 5
    journals.rmdir()
    journals.touch()
    with pytest.warns(BeliefstreamWarning, match="cannot keep a journal"):
        assert Model().send(log) == 5


def test_the_frozen_journal_is_gone_on_with_and_a_later_version_is_refused(tmp_path):
    log, model = write_events(tmp_path / "log.jsonl", [CASE] * 500), Model()
    with open_journal(log, "clinic", None) as journal:
        shutil.copy(ROOT / "tests" / "frozen" / "version-2" / "send-journal.json", journal.path)
    assert model.send(log, fails_after=10) == 10 and model.processor.snapshot().runs == {"frozen": 210}
    journal.path.write_text('{"version": 2}')
    with pytest.raises(BeliefstreamError, match="later release"):
        model.send(log)


@pytest.mark.parametrize("event", [b"{}", b'{"a": 1}', b'{"a": "{"}', b'{"a": {"sent_as":["x",1]}}', b'{"sent_as": 5}'])
def test_a_stamp_overrules_any_other_and_comes_off_again(event):
    twice = stamped(stamped(event, "first", 1), 'a "name"', 2)
    assert json.loads(twice) == json.loads(event) | {"sent_as": ['a "name"', 2]} and unstamped(twice) == event


def test_send_keeps_to_its_rate(monkeypatch, tmp_path):
    clock, batches = [0.0], []
    fake = SimpleNamespace(monotonic=lambda: clock[-1], sleep=lambda seconds: clock.append(clock[-1] + seconds))
    monkeypatch.setattr(sending, "time", fake)
    with open_log(write_events(tmp_path / "log.jsonl", [CASE] * 125), None) as log:
        destination = Destination("here", lambda batch: batches.append(len(batch)))
        Sending(Journal(), destination).send(log, "log", 50, print, lambda _: None)
    assert batches == [5] * 25 and clock[-1] == pytest.approx(2.5)
