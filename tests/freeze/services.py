"""Gives both kinds of service the same history, and keeps what each stored, with what it said of its models."""

import json
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

from beliefstream import load, simulate
from beliefstream.service.kafka.topics import Topics
from tests.freeze.files import MAPPED_TOPIC, MEMBERS, read_events
from tests.support import ROOT, faulty, kafka
from tests.support.processes import Service, eventually, run, run_json

APP = "frozen"
#: Each model's network comes from a file, but for the two that were put. `closed` was then retired.
SERVED, RETIRED = ["clinic", "sites", "ward"], "closed"
OPEN_CASE = {"id": "open", "open": True, "evidence": {"fever": "high"}}
MAPPED_RECORDS = 6
WAITING_CASE = {"fever": "mild", "test": "positive"}


def network_files(folder):
    return [folder / "inputs" / "clinic.yaml", folder / "inputs" / "sites.yaml"]


def freeze_state_folder(folder, scratch):
    storage = ["--state", scratch / "state"]
    arguments = [*network_files(folder), *storage]
    service = Service([*arguments, "--snapshot-interval", "0.1"], scratch / "embedded.log")
    try:
        _live_through(service.wait_until_ready(), folder, storage)
        _leave_a_send_unfinished(service, folder)
        _keep_models(service, folder / "embedded", storage)
        service.stop()

        # The first case after a start gets a snapshot at once. The second has none when the service is killed.
        service = Service([*arguments, "--snapshot-interval", "1h"], scratch / "embedded.log").wait_until_ready()
        for _ in range(2):
            _post_and_wait(service, "clinic", [{"evidence": WAITING_CASE}])
    finally:
        service.kill()
    (copy := folder / "embedded" / "state").mkdir()
    with closing(sqlite3.connect(scratch / "state" / "state.sqlite")) as database:
        database.execute("VACUUM INTO ?", [str(copy / "state.sqlite")])


def freeze_topics(folder, scratch, broker):
    storage = ["--broker", broker, "--app", APP]
    kafka.create_topics(broker, [MAPPED_TOPIC])
    kafka.produce(broker, MAPPED_TOPIC, [(str(at), {"signs": {"fever": "mild"}}) for at in range(MAPPED_RECORDS)])
    arguments = [*network_files(folder), *storage, "--mapping", folder / "inputs" / "mapping.yaml"]
    worker = Service(arguments, scratch / "worker.log", command=faulty.command("small-pieces"), cwd=ROOT)
    try:
        worker.wait_until_ready().wait_for("clinic", learned=MAPPED_RECORDS)
        _live_through(worker, folder, storage)
        _keep_models(worker, folder / "kafka", storage)
        worker.stop()
    finally:
        worker.kill()
    kafka.dump(broker, [MAPPED_TOPIC, *Topics(APP).configs()], folder / "kafka" / "topics.jsonl.gz")


def _live_through(service, folder, storage):
    """Cases, a dead letter, an open case, a fleet's members, a model that is put, a rollback, and a retirement."""
    inputs = folder / "inputs"
    events = read_events(inputs)
    _post_and_wait(service, "clinic", [*events, {"evidence": {"fever": "tepid"}}, OPEN_CASE])
    service.post_lines("sites", events)
    assert service.wait_for("sites", learned=len(events))["members"] == len(MEMBERS)

    ward_events = [{"evidence": case} for case in simulate(load(inputs / "ward.yaml"), 70, missing=0.2, seed=2)]
    for name in ("ward", RETIRED):
        run("put", inputs / "ward.yaml", "--model", name, "--url", service.url)
        _post_and_wait(service, name, ward_events[:10])
        service.wait_for(name, learned=10)
    first = min(run_json("snapshots", "--model", "ward", *storage), key=lambda it: it["position"])
    run("rollback", "--model", "ward", *storage, "--to", first["position"], "--wait", 60)
    _post_and_wait(service, "ward", ward_events[10:])
    run("retire", "--model", RETIRED, "--url", service.url)


def _post_and_wait(service, model, events):
    before = service.wait_until(lambda: service.models().get(model))["position"]
    assert service.post_lines(model, events).status == 202
    service.wait_until(lambda: service.models()[model]["position"] >= before + len(events))


def _leave_a_send_unfinished(service, folder):
    """30 rows are stored, and the journal knows of 20."""
    learned = service.models()["clinic"]["learned"]
    send = ["send", folder / "inputs" / "unfinished.csv", "--model", "clinic", "--url", service.url]
    run(*send, command=faulty.command("small-pieces", "die-unacknowledged"), cwd=ROOT, status=-signal.SIGKILL)
    service.wait_for("clinic", learned=learned + 30)
    (journal,) = Path(os.environ["XDG_STATE_HOME"]).rglob("*.json")
    shutil.copy(journal, folder / "send-journal.json")


def _keep_models(service, folder, storage):
    """Each model's export and counts, and one member's, for a later release to be compared with."""
    folder.mkdir()
    counts = {}
    for name in SERVED:
        service.wait_for(name)
    for name in [*SERVED, RETIRED]:
        counts[name] = run_json("export", "--model", name, *storage, "--out", folder / f"{name}.yaml")
    member = ["export", "--model", "sites", "--member", "north", *storage, "--out", folder / "north.yaml"]
    eventually(lambda: run_json(*member)["learned"] == counts["sites"]["learned"] / len(MEMBERS))
    (folder / "counts.json").write_text(json.dumps(counts, indent=1) + "\n")
