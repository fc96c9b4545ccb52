"""What an earlier release stored must still open whole. The files in tests/frozen are never regenerated.

All of them hold examples/clinic.yaml, as frozen in prior.yaml, after the events of events.jsonl.
"""

import json
import shutil

import numpy as np
import pytest

from beliefstream import load
from beliefstream.service.kafka.checkpoint import Checkpoint
from beliefstream.service.kafka.topics import home_partition
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support import ROOT, kafka
from tests.support.networks import bits
from tests.support.processes import run, run_json

FROZEN = ROOT / "tests" / "frozen" / "version-1"
PRIOR = FROZEN / "prior.yaml"
RETRY, CLOSING = {"id": "a", "evidence": {"fever": "high"}}, {"id": "open", "evidence": {"flu": "present"}}


def test_a_saved_network_is_what_its_events_teach(tmp_path):
    run("replay", PRIOR, FROZEN / "events.jsonl", "--out", tmp_path / "now.yaml")
    then, now = load(FROZEN / "learned.yaml"), load(tmp_path / "now.yaml")
    np.testing.assert_allclose(then.flat_parameters(), now.flat_parameters(), atol=1e-12)
    assert bits(load(FROZEN / "learned.json")) == bits(then)


def test_a_snapshot_keeps_its_parameters_held_cases_and_retry_window():
    processor = Processor(ModelSpec(load(PRIOR)), Snapshot.from_bytes((FROZEN / "snapshot.json").read_bytes()))
    assert bits(processor.learner.network) == bits(load(FROZEN / "learned.yaml"))
    processor.process([Event(5, json.dumps(RETRY).encode()), Event(6, json.dumps(CLOSING).encode())])
    assert (processor.counts.learned, processor.counts.dropped, processor.counts.merged) == (4, 1, 1)


def test_a_state_folder_is_served_with_its_history_and_the_events_that_were_waiting(start_service, tmp_path):
    state = ["--state", shutil.copytree(FROZEN / "state", tmp_path / "state")]
    run("export", "--model", "clinic", *state, "--out", tmp_path / "out.yaml")
    assert bits(load(tmp_path / "out.yaml")) == bits(load(FROZEN / "learned.yaml"))
    assert [it["position"] for it in run_json("snapshots", "--model", "clinic", *state)] == [0, 5]
    service = start_service(PRIOR, *state)
    entry = service.wait_for("clinic", position=7)
    assert [entry[count] for count in ("learned", "dropped", "merged", "rejected")] == [4, 1, 1, 1]
    assert service.request("/models/clinic/dead-letters").json["code"] == "unknown_state"


@pytest.mark.kafka
def test_a_changelog_is_recovered(start_service, on_kafka, broker, app):
    run("send", FROZEN / "events.jsonl", "--model", "clinic", *on_kafka)
    client, home = kafka.producer(broker), home_partition("clinic", 4)
    client.produce(f"{app}.control", (FROZEN / "layout.json").read_bytes(), "layout", partition=0)
    for key, name in (("model/clinic", "snapshot.json"), (f"partition/{home}", "checkpoint.json")):
        client.produce(f"{app}-snapshots-changelog", (FROZEN / name).read_bytes(), key, partition=home)
    assert client.flush(60) == 0 and Checkpoint.key(home) == f"partition/{home}".encode()
    worker = start_service(PRIOR, *on_kafka)
    worker.post_lines("clinic", [RETRY, CLOSING])
    entry = worker.wait_for("clinic", position=7)
    assert [entry[count] for count in ("learned", "dropped", "merged")] == [4, 1, 1]
    assert [result["position"] for result in kafka.values(broker, f"{app}.results")] == [6]
