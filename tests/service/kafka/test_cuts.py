"""A model in parts has one history: `export`, `snapshots` and `rollback` mean one cut through all of its logs."""

import json
import threading
from collections import Counter

import numpy as np
import pytest
from confluent_kafka import OFFSET_END, TopicPartition

from beliefstream import Learner, Network, load
from beliefstream.service.kafka.topics import home_partition
from tests.support import ROOT, faulty, kafka
from tests.support.events import accounted
from tests.support.fleets import cases_of
from tests.support.networks import build, child, root, saved_as
from tests.support.processes import eventually, run, run_json
from tests.support.trial import JAVA_HASH

pytestmark = pytest.mark.kafka

PRIOR = build([root("a", 0.3), child("b", "a", 0.2, 0.7)], name="tables", ess=10)
HOME = home_partition("tables", 4)


def counted(events, prior=PRIOR):
    one = Learner(prior)
    one.learn_many(it["evidence"] for it in events)
    return pytest.approx(np.array(one.network.flat_parameters()))


class Parts:
    def __init__(self, request, flag):
        self.broker, self.app, self.route = map(request.getfixturevalue, ("broker", "app", "on_kafka"))
        self.folder, self._start = map(request.getfixturevalue, ("tmp_path", "start_service"))
        self.arguments = [saved_as(PRIOR, self.folder / "tables.yaml"), flag, *self.route]
        self.about, self.events = ["--model", "tables", *self.route], []

    def start(self, *options, **how):
        return self._start(*self.arguments, *options, **how)

    def send(self, count, **settings):
        events = cases_of(PRIOR, count, members=20, seed=len(self.events))
        events = [it | {"id": number} for number, it in enumerate(events, len(self.events))]
        self.events += events
        kafka.produce(self.broker, f"{self.app}.cases", [("tables", it) for it in events], **settings)

    def at_rest(self, worker):
        """The model's entry, once every event is counted and no partition stats are on their way."""
        seen = [None]

        def is_at_rest():
            before, seen[0] = seen[0], worker.wait_for("tables")
            return accounted(seen[0]) >= len(self.events) and not seen[0]["lag"] and seen[0] == before and before

        return eventually(is_at_rest, pause=0.5)

    def snapshots(self):
        return run_json("snapshots", *self.about)

    def roll_back(self, position):
        return run_json("rollback", *self.about, "--to", position, "--wait", 120)

    def exported(self, *options):
        counts = run_json("export", *self.about, "--out", self.folder / "out.yaml", *options)
        return counts, np.array(load(self.folder / "out.yaml").flat_parameters())


def served(worker):
    return np.array(Network.from_dict(worker.request("/models/tables").json).flat_parameters())


@pytest.mark.parametrize("flag", ["--fleet", "--spread"])
def test_a_rollback_to_the_newest_snapshot_changes_nothing_and_any_can_be_undone(request, flag):
    parts = Parts(request, flag)
    worker = parts.start()
    parts.send(2000)
    parts.at_rest(worker)
    assert parts.roll_back(parts.snapshots()[-1]["position"])["learned"] == 2000
    entry = parts.at_rest(worker)
    assert (entry["learned"], entry["undone"], entry.get("members", 20)) == (2000, 0, 20)

    parts.send(4000)
    parts.at_rest(worker)
    earlier = next(it["position"] for it in parts.snapshots() if it["learned"] == 2000)
    undo = parts.roll_back(earlier)["undo"]
    assert served(worker) == counted(parts.events[:2000])  # at once, and not only when the stats have gone round
    assert parts.roll_back(undo)["learned"] == 6000
    assert served(worker) == counted(parts.events) and parts.at_rest(worker)["undone"] == 0
    assert {earlier, undo} <= {it["position"] for it in parts.snapshots()}
    if flag == "--fleet":
        members = {it["name"]: it["learned"] for it in worker.request("/models/tables/members").json}
        assert members == Counter(it["member"] for it in parts.events)


@pytest.mark.parametrize("flag", ["--fleet", "--spread"])
def test_an_export_after_a_stop_under_load_has_every_case_that_was_learned(request, flag):
    parts = Parts(request, flag)
    parts.start().stop()
    parts.send(40_000)
    workers = [parts.start(wait=False) for _ in range(2)]
    eventually(lambda: len(kafka.consume(parts.broker, f"{parts.app}.results")) > 5000)
    for worker in workers:
        worker.process.terminate()
    assert [worker.exit_status() for worker in workers] == [0, 0]
    counts, model = parts.exported()
    learned = {it["id"] for it in kafka.values(parts.broker, f"{parts.app}.results")}
    assert counts["learned"] == parts.snapshots()[-1]["learned"] == len(learned)
    assert model == counted(parts.events[number] for number in learned)


def test_a_rollback_under_traffic_and_a_crash_splits_the_cases_at_one_place(request):
    parts = Parts(request, "--fleet")
    worker, is_done = parts.start(), threading.Event()

    def keep_sending():
        while not is_done.is_set():
            parts.send(200, **JAVA_HASH)

    (sender := threading.Thread(target=keep_sending)).start()
    try:
        worker.wait_for("tables", learned=1000)
        command = run_json("rollback", *parts.about, "--to", 0, "--wait", 0)["position"]
        worker.kill()
        worker = parts.start()
    finally:
        is_done.set()
        sender.join()
    entry = parts.at_rest(worker)
    # One producer wrote to the home, so those that count are the last that it sent.
    assert entry["undone"] >= 1000 and entry["learned"] + entry["undone"] == len(parts.events)
    before = [it for it in parts.snapshots() if it["position"] <= command][-1]
    assert before["learned"] == entry["undone"]
    assert served(worker) == counted(parts.events[entry["undone"] :])
    assert parts.exported("--at", before["position"])[1] == counted(parts.events[: entry["undone"]])


def test_cases_that_follow_a_rollback_while_no_worker_runs_are_learned_on_top(request):
    parts = Parts(request, "--fleet")
    worker = parts.start()
    parts.send(400)
    parts.at_rest(worker)
    worker.stop()
    requested = run("rollback", *parts.about, "--to", 0, "--wait", 0)
    assert "will go back" in requested.stdout and not requested.stderr
    client, later = kafka.producer(parts.broker), cases_of(PRIOR, 400, members=20, seed=1)
    for number, event in enumerate(later):
        client.produce(f"{parts.app}.cases", json.dumps(event), "tables", partition=number % 4)
    assert client.flush(60) == 0
    parts.events += later
    worker = parts.start()
    assert parts.at_rest(worker)["undone"] == 400 and served(worker) == counted(later)

    worker.stop()
    parts.send(400, **JAVA_HASH)
    assert "waits behind earlier events" in run("rollback", *parts.about, "--to", 0, "--wait", 0).stderr
    assert parts.at_rest(parts.start())["undone"] == 1200


def test_a_spread_model_that_is_served_whole_again_keeps_its_cases_through_an_edit(request):
    parts = Parts(request, "--spread")
    worker = parts.start()
    parts.send(400)
    parts.at_rest(worker)
    worker.stop()
    parts.arguments.remove("--spread")
    worker = parts.start()
    assert "served whole" in run("rollback", *parts.about, "--to", 0, status=1).stderr
    edited = build([root("a", 0.3), child("b", "a", 0.2, 0.4)], name="tables", ess=10)
    run("put", saved_as(edited, parts.folder / "edited.yaml"), "--url", worker.url, "--keep-cases")
    parts.at_rest(worker)
    assert parts.roll_back(parts.snapshots()[-1]["position"])["learned"] == 400
    assert parts.exported()[1] == counted(parts.events, edited)
    worker.stop()
    refusing = parts.start("--spread", wait=False)
    assert refusing.exit_status() == 1 and "would count their cases again" in refusing.log


def test_stats_and_a_rollback_that_come_in_chunks_are_applied_and_read_back(request):
    parts, small = Parts(request, "--fleet"), {"command": faulty.command("tiny-pieces"), "cwd": ROOT}
    worker = parts.start(**small)
    parts.send(40)
    parts.at_rest(worker)
    assert run_json("rollback", *parts.about, "--to", 0, "--wait", 120, **small)["applied"]
    assert parts.at_rest(worker)["undone"] == 40
    replayed = run("replay", parts.arguments[0], *parts.route, "--out", parts.folder / "out.yaml")
    assert 4 <= replayed.stderr.count("ignoring the rollback") <= 7  # one at home, and up to two copies elsewhere


def test_the_history_keeps_whole_cuts_and_an_idle_model_makes_no_more(request):
    parts = Parts(request, "--fleet")
    worker = parts.start(command=faulty.command("short-minutes"), cwd=ROOT)
    for _ in range(3):
        parts.send(300)
        position = parts.at_rest(worker)["position"]
    listed = parts.snapshots()
    assert len(listed) >= 4 and not any(it["missing"] for it in listed)
    for cut in listed[1:3]:
        assert parts.exported("--at", cut["position"])[1] == counted(parts.events[: cut["learned"]])
    assert worker.models()["tables"]["position"] <= position + 1


def test_a_missing_part_is_named_and_nothing_is_changed(request, apache_kafka):
    apache_kafka("deleting records")
    parts = Parts(request, "--fleet")
    worker = parts.start()
    parts.send(200)
    parts.at_rest(worker)
    worker.stop()
    part = (HOME + 1) % 4
    for topic in (f"{parts.app}.history", f"{parts.app}-snapshots-changelog"):
        kafka.configure(parts.broker, topic, cleanup_policy="delete")
        eventually(lambda topic=topic: kafka.settings_of(parts.broker, topic)["cleanup.policy"] == "delete")
        kafka.administer(parts.broker, "delete_records", [TopicPartition(topic, part, OFFSET_END)])
    stored = len(kafka.consume(parts.broker, f"{parts.app}.cases"))

    listing = run("snapshots", *parts.about, "--json")
    assert "a part is missing" in listing.stderr and json.loads(listing.stdout)[-1]["missing"] == [part]
    assert f"Partition {part} has no copy" in run("rollback", *parts.about, "--to", 0, status=1).stderr
    refused = run("export", *parts.about, "--out", parts.folder / "out.yaml", status=1)
    assert f"Partition {part} has no stored snapshot" in refused.stderr and not (parts.folder / "out.yaml").exists()
    assert len(kafka.consume(parts.broker, f"{parts.app}.cases")) == stored
