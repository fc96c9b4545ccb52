"""One change in the world is one alarm, at the whole model's count of cases, however many parts see it."""

import json
import re

import pytest

from beliefstream import simulate
from tests.support import kafka
from tests.support.networks import build, child, root, saved_as, write_events
from tests.support.processes import run_json


def world(p):
    return build([root("a", p), child("b", "a", 0.2, 0.7)], name="tables", ess=10)


@pytest.fixture
def events():
    cases = [*simulate(world(0.2), 10_000, seed=0), *simulate(world(0.6), 2000, seed=1)]
    return [{"id": number, "member": f"m{number % 20}", "evidence": it} for number, it in enumerate(cases)]


@pytest.mark.parametrize("options", [[], ["--by", "member"]], ids=["spread", "fleet"])
def test_jobs_raise_one_alarm_soon_after_the_change(tmp_path, events, options):
    files = saved_as(world(0.2), tmp_path / "net.yaml"), write_events(tmp_path / "log.jsonl", events)
    outputs = "--out", tmp_path / "out.yaml", "--report", tmp_path / "report.html"
    (alarm,) = run_json("replay", *files, *outputs, "--jobs", 2, *options)["alarms"]
    assert alarm["node"] == "a" and 10_000 < alarm["case"] < 10_500
    shown = (tmp_path / "report.html").read_text()
    assert len(re.findall(r'"direction": ?"up"', shown)) == 1 and re.search(r'"drifting": ?true', shown)


@pytest.mark.kafka
def test_a_spread_model_raises_one_alarm(start_service, broker, app, on_kafka, tmp_path, events):
    worker = start_service(saved_as(world(0.2), tmp_path / "net.yaml"), *on_kafka, "--spread")
    kafka.produce(broker, f"{app}.cases", [("tables", json.dumps(it).encode()) for it in events])
    worker.wait_for("tables", learned=12_000)
    (alarm,) = worker.request("/models/tables/view").json["alarms"]
    assert 10_000 < alarm["case"] < 11_000
    assert worker.metric("beliefstream_node_drift_alarms_total", model="tables", node="a") == 1
    assert worker.metric("beliefstream_node_drifting", model="tables", node="a") == 1
