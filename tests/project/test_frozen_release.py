"""What release 6c0a20b stored opens whole, and goes on learning. `python -m tests.freeze` wrote the samples."""

import json
import shutil
from hashlib import sha256

import numpy as np
import pytest

from beliefstream import BeliefstreamWarning, Learner, Network, load, revise
from beliefstream.service.kafka.topics import Topics
from tests.freeze.files import MAPPED_TOPIC, MEMBERS, read_events
from tests.freeze.services import APP, MAPPED_RECORDS, OPEN_CASE, RETIRED, SERVED, WAITING_CASE, network_files
from tests.support import ROOT, kafka
from tests.support.networks import bits
from tests.support.processes import run, run_json

FROZEN = ROOT / "tests" / "frozen" / "release-6c0a20b"
INPUTS = FROZEN / "inputs"
EVENTS = read_events(INPUTS)
FLU = {"flu": "present", "fever": "high"}


@pytest.mark.filterwarnings("ignore:.*does not fit the rest of the row")
@pytest.mark.parametrize("path", sorted(FROZEN.glob("learned/*.yaml")), ids=lambda path: path.stem)
def test_a_learned_file_is_written_back_as_it_was_and_goes_on_learning(path, tmp_path):
    learner = Learner(path, rule="gaussian" if path.stem == "gaussian" else "auto")
    learner.save(tmp_path / "same.yaml")
    assert (tmp_path / "same.yaml").read_text() == path.read_text()
    learner.learn_many([FLU] * 20)
    assert learner.network["flu"].mean[0, 1] > load(path)["flu"].mean[0, 1] + 0.01


@pytest.mark.filterwarnings("ignore:.*does not fit the rest of the row")
@pytest.mark.parametrize(("prior", "learned"), [("clinic.yaml", "gaussian.yaml"), ("sure.yaml", "sure.yaml")])
def test_the_rule_gaussian_learns_what_it_did_and_what_auto_did_on_narrow_rows(prior, learned):
    learner = Learner(INPUTS / prior, rule="gaussian")
    learner.learn_many(event["evidence"] for event in EVENTS)
    then = load(FROZEN / "learned" / learned)
    np.testing.assert_allclose(learner.network.flat_parameters(), then.flat_parameters(), rtol=1e-12)


def test_the_cases_of_a_model_that_took_the_papers_steps_can_be_put_under_another_prior():
    with pytest.warns(BeliefstreamWarning, match="σ = 0.002 for 'high' does not fit .* Put it first in `states`"):
        old, learned = load(INPUTS / "sure.yaml"), load(FROZEN / "learned" / "sure.yaml")
    new = old.to_dict()
    new["nodes"] = [new["nodes"][0] | {"rows": [{"p": {"present": 0.5}, "ess": 2}]}]
    labels = [event["evidence"]["flu"] for event in EVENTS if "flu" in event["evidence"]]
    revised = revise(old, learned, Network.from_dict(new), rule="gaussian").network
    assert revised["flu"].mean[0, 1] == pytest.approx((labels.count("present") + 1) / (len(labels) + 2), abs=0.003)


def test_a_bookmark_is_resumed(tmp_path):
    bookmark = json.loads((FROZEN / "out.partial.resume").read_text())
    shutil.copy(FROZEN / "out.partial.resume", tmp_path)
    assert 0 < json.loads(bookmark["snapshot"])["counts"]["learned"] < len(EVENTS)
    replay = "replay", INPUTS / "clinic.yaml", INPUTS / "events.jsonl", "--out", tmp_path / "out.yaml", "--resume"
    assert run_json(*replay)["learned"] == len(EVENTS)


def test_a_state_folder_opens_and_goes_on(start_service, tmp_path, monkeypatch):
    storage = ["--state", shutil.copytree(FROZEN / "embedded" / "state", tmp_path / "state")]
    service = start_service(*network_files(FROZEN), *storage)
    counts = json.loads((FROZEN / "embedded" / "counts.json").read_text())
    service.wait_for("clinic", learned=counts["clinic"]["learned"] + 2)
    clinic = Learner(FROZEN / "embedded" / "clinic.yaml")
    clinic.learn_many([WAITING_CASE] * 2)
    np.testing.assert_allclose(served(service, "clinic").flat_parameters(), clinic.network.flat_parameters(), rtol=0.02)
    assert_stored_whole(FROZEN / "embedded", storage, tmp_path, ["sites", "ward", RETIRED])
    assert_goes_on(service, FROZEN / "embedded", storage)

    # The unfinished send had stored 30 of its 45 rows.
    log, before = INPUTS / "unfinished.csv", service.models()["clinic"]
    name = sha256(ascii((str(log.resolve()), "clinic", None)).encode()).hexdigest()[:32]
    (journals := tmp_path / "beliefstream" / "sends").mkdir(parents=True)
    shutil.copy(FROZEN / "send-journal.json", journals / f"{name}.json")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    run("send", log, "--model", "clinic", "--url", service.url)
    after = service.wait_for("clinic", position=before["position"] + 45)
    assert (after["learned"] - before["learned"], after["dropped"] - before["dropped"]) == (15, 30)


@pytest.fixture
def restored_topics(broker, app):
    """The mapped topic keeps its name, as its progress is stored under that."""
    then, now = Topics(APP), Topics(app)
    kafka.create_topics(broker, [MAPPED_TOPIC, now.cases, now.results, now.dead_letters])
    kafka.create_topics(broker, now.compacted, cleanup_policy="compact")
    names = dict(zip(then.configs(), now.configs(), strict=True)) | {MAPPED_TOPIC: MAPPED_TOPIC}
    kafka.restore(broker, FROZEN / "kafka" / "topics.jsonl.gz", names)
    yield now
    kafka.administer(broker, "delete_topics", [MAPPED_TOPIC])


@pytest.mark.kafka
def test_the_topics_open_and_go_on(restored_topics, start_service, on_kafka, broker, tmp_path):
    def events_of_the_clinic():
        return sum(record.key() == b"clinic" for record in kafka.consume(broker, restored_topics.cases))

    stored = events_of_the_clinic()
    keys = {record.key().split(b"/")[0] for record in kafka.consume(broker, restored_topics.changelog)}
    assert keys == {b"model", b"part", b"partition", b"source"}
    assert_stored_whole(FROZEN / "kafka", on_kafka, tmp_path, [*SERVED, RETIRED])
    worker = start_service(*network_files(FROZEN), *on_kafka, "--mapping", INPUTS / "mapping.yaml")
    assert bits(served(worker, "clinic")) == bits(load(FROZEN / "kafka" / "clinic.yaml"))
    assert_goes_on(worker, FROZEN / "kafka", on_kafka)

    learned = worker.models()["clinic"]["learned"]
    kafka.produce(broker, MAPPED_TOPIC, [("new", {"signs": {"fever": "high"}})])
    worker.wait_for("clinic", learned=learned + 1)
    assert events_of_the_clinic() == stored + 3  # two were posted, and only the new record was copied
    assert worker.metric("beliefstream_source_records_total", topic=MAPPED_TOPIC, fate="mapped") == MAPPED_RECORDS + 1


def served(service, path):
    return Network.from_dict(service.request(f"/models/{path}").json)


def assert_stored_whole(sample, storage, tmp_path, models):
    """Each export is the file that the release exported, with the same counts."""
    out, counts = tmp_path / "exported.yaml", json.loads((sample / "counts.json").read_text())
    for name in models:
        assert counts[name].items() <= run_json("export", "--model", name, *storage, "--out", out).items()
        assert out.read_text() == (sample / f"{name}.yaml").read_text()
    run("export", "--model", "sites", "--member", "north", *storage, "--out", out)
    np.testing.assert_allclose(load(out).flat_parameters(), load(sample / "north.yaml").flat_parameters(), rtol=1e-12)


def assert_goes_on(service, sample, storage):
    models = service.wait_until(lambda: set(service.models()) == set(SERVED) and service.models())
    assert (models["clinic"]["held"], models["clinic"]["rejected"], models["ward"]["undone"]) == (1, 1, 10)

    # A retry is still dropped, and the open case is closed with the finding that it held.
    clinic = Learner(served(service, "clinic"))
    clinic.learn_one(OPEN_CASE["evidence"] | {"flu": "present"})
    service.post_lines("clinic", [EVENTS[0], {"id": OPEN_CASE["id"], "evidence": {"flu": "present"}}])
    after = service.wait_for("clinic", position=models["clinic"]["position"] + 2)
    assert (after["dropped"], after["held"], after["learned"]) == (1, 0, models["clinic"]["learned"] + 1)
    assert bits(served(service, "clinic")) == bits(clinic.network)

    # Each member of the fleet has its cases, and takes more.
    service.post_lines("sites", [EVENTS[0], *[{"member": "north", "evidence": FLU}] * 10])
    assert service.wait_for("sites", learned=len(EVENTS) + 10)["dropped"] == 1
    learned = {member["name"]: member["learned"] for member in service.request("/models/sites/members").json}
    assert learned == dict.fromkeys(MEMBERS, 24) | {"north": 34}

    # The fleet goes back to the start that the release kept, in every partition, and returns.
    fleet = ["--model", "sites", *storage]
    back = run_json("rollback", *fleet, "--to", run_json("snapshots", *fleet)[0]["position"], "--wait", 60)
    assert (back["applied"], back["learned"]) == (True, 0)
    assert run_json("rollback", *fleet, "--to", back["undo"], "--wait", 60)["learned"] == len(EVENTS) + 10

    # The model that was put has no file. It learns, and its history still takes it back to its prior.
    service.post_lines("ward", [{"evidence": {"flu": "present"}}])
    service.wait_for("ward", learned=61)
    start = min(it["position"] for it in run_json("snapshots", "--model", "ward", *storage))
    assert run_json("rollback", "--model", "ward", *storage, "--to", start, "--wait", 60)["applied"]
    assert served(service, "ward")["flu"].mean[0, 1] == pytest.approx(0.6)

    # The retired one comes back with its cases.
    run("put", INPUTS / "ward.yaml", "--model", RETIRED, "--url", service.url)
    service.wait_for(RETIRED, learned=10)
    assert bits(served(service, RETIRED)) == bits(load(sample / f"{RETIRED}.yaml"))
