"""What the embedded service and the Kafka worker have in common. Each test runs on both."""

import asyncio
import http.client
import json
import os
import socket
from urllib.parse import quote

import pytest

from beliefstream import Learner, explain, load, simulate
from beliefstream.common.options import MAX_EVENT_BYTES, MAX_REQUEST_BYTES
from beliefstream.io.networks.formats import read_network
from beliefstream.service import service as jobs
from tests.support import CLINIC, PUMP, TRUE_PUMP
from tests.support.networks import bits, root, write_events
from tests.support.processes import run, run_json
from tools.kafka.broker import free_port

CASE = {"evidence": {"fever": "high", "test": "positive"}}


@pytest.mark.parametrize("rule", ["auto", pytest.param("gaussian", marks=pytest.mark.long), "dirichlet"])
def test_the_service_learns_bit_for_bit_what_replay_does_across_a_restart(start_service, storage, tmp_path, rule):
    events = [
        {"id": n, "evidence": case} for n, case in enumerate(simulate(load(TRUE_PUMP), 5000, missing=0.4, seed=2))
    ]
    events[10]["evidence"]["flow"] = {"low": 0.3, "full": 0.9}
    events[20]["evidence"]["flow"] = "sideways"
    run(
        "replay",
        PUMP,
        write_events(tmp_path / "all.jsonl", events),
        "--out",
        tmp_path / "replayed.yaml",
        "--rule",
        rule,
    )

    for half, learned in ((events[:2500], 2499), (events[2500:], 4999)):
        service = start_service(PUMP, CLINIC, *storage, "--rule", rule)
        route = storage if "--broker" in storage else ["--url", service.url]
        assert (
            run_json("send", write_events(tmp_path / "half.jsonl", half), "--model", "pump-station", *route)["sent"]
            == 2500
        )
        entry = service.wait_for("pump-station", learned=learned)
        assert (entry["learned"], entry["rejected"], service.models()["clinic"]["learned"]) == (learned, 1, 0)
        (tmp_path / "live.json").write_text(service.request("/models/pump-station").text)
        service.stop()

    run("export", "--model", "pump-station", *storage, "--out", tmp_path / "exported.yaml")
    assert (tmp_path / "exported.yaml").read_text() == (tmp_path / "replayed.yaml").read_text()
    assert bits(read_network(tmp_path / "live.json")) == bits(read_network(tmp_path / "replayed.yaml"))


def test_the_routes_and_metrics(start_service, storage):
    service, expected = start_service(CLINIC, *storage), Learner(load(CLINIC))
    assert service.request("/healthz").status == 200
    assert service.metric("beliefstream_cases_total", model="clinic", outcome="rejected") == 0
    assert service.metric("beliefstream_sigma_max", model="clinic") == expected.free_sigmas().max()

    assert service.request("/models/clinic/cases", json.dumps(CASE, indent=2).encode()) == (202, '{"accepted":1}')
    assert service.post_lines("clinic", [CASE, b"oops", CASE]).json == {"accepted": 3}
    summary = expected.learn_many([CASE["evidence"]] * 3)
    service.wait_for("clinic", learned=3, rejected=1)

    assert service.request("/models/clinic/query", CASE).json == expected.query(CASE["evidence"])._asdict()
    assert list(service.request("/models/clinic/query?target=flu", CASE).json["posteriors"]) == ["flu"]
    assert service.request("/models/clinic/explain?target=flu", CASE).json == explain(expected, CASE["evidence"], "flu")
    assert service.metric("beliefstream_cases_total", model="clinic", outcome="learned") == 3
    assert service.metric("beliefstream_cases_total", model="clinic", outcome="rejected") == 1
    assert service.metric("beliefstream_log_loss", model="clinic") == pytest.approx(summary.mean_log_loss)
    assert service.metric("beliefstream_sigma_mean", model="clinic") == expected.free_sigmas().mean()

    for path, body, status, message in [
        ("/models/clinc/cases", CASE, 404, "Did you mean 'clinic'"),
        ("/models/clinic/cases", b"", 400, "empty"),
        ("/models/clinic/cases", b"not\njson", 400, "no line"),
        ("/models/clinic/cases", {"fevers": "high"}, 400, "no `evidence`"),
        ("/models/clinic/cases", {"evidence": {}, "pad": "x" * MAX_EVENT_BYTES}, 413, "512 KiB"),
        ("/models/clinic/query", {"evidence": {"fever": "low"}}, 422, "no state 'low'"),
        ("/models/clinic/explain", CASE, 400, "?target=NODE"),
        ("/models/clinic/explain?target=flo", CASE, 422, "Did you mean 'flu'"),
        ("/models/clinic/query?target=flo", CASE, 422, "Did you mean 'flu'"),
    ]:
        reply = service.request(path, body)
        assert reply.status == status and message in reply.json["error"]
    assert service.request("/models/clinic/cases", CASE, {"Origin": "http://elsewhere.invalid"}).status == 403

    connection = http.client.HTTPConnection("127.0.0.1", service.port)
    connection.request("POST", "/models/clinic/cases", headers={"Content-Length": str(MAX_REQUEST_BYTES + 1)})
    assert connection.getresponse().status == 413  # before any of the body was sent
    connection.close()

    assert service.models()["clinic"]["position"] == 4
    assert "Did you mean 'clinic'" in run("send", "-", "--model", "clinc", "--url", service.url, status=1).stderr
    assert "Did you mean 'clinic'" in run("export", "--model", "clinc", *storage, "--out", "-", status=1).stderr


def test_a_models_name_is_only_ever_text(start_service, storage, tmp_path):
    name = "../a'; DROP TABLE events; \"{é}\\\n?#%2F"
    (tmp_path / "net.json").write_text(json.dumps({"name": name, "nodes": [root("a", 0.5)]}))
    service = start_service(tmp_path / "net.json", *storage)
    run("send", "-", "--model", name, "--url", service.url, input="a,stranger\nyes,1\n")
    service.wait_for(name, learned=1)
    assert service.metric("beliefstream_cases_total", model=name, outcome="learned") == 1
    assert service.request(f"/models/{quote(name, safe='')}").json["name"] == name
    run("export", "--model", name, *storage, "--out", tmp_path / "out.yaml")
    assert load(tmp_path / "out.yaml")["a"].mean[0, 1] == pytest.approx(6 / 11)


def test_the_embedded_service_keeps_results_from_before_each_update(start_service, tmp_path):
    variables = {
        "BELIEFSTREAM_STATE": str(tmp_path / "s"),
        "BELIEFSTREAM_TARGET": "flu",
        "BELIEFSTREAM_RULE": "dirichlet",
    }
    service, expected = start_service(CLINIC, env=os.environ | variables), Learner(load(CLINIC), "dirichlet")
    service.post_lines("clinic", [CASE | {"id": "a"}, b"oops", CASE | {"id": 7}])
    service.wait_for("clinic", learned=2)
    results = [json.loads(line) for line in service.request("/models/clinic/results").text.splitlines()]
    assert [(it["id"], it["position"]) for it in results] == [("a", 0), (7, 2)]
    for result, prediction in zip(results, expected.run([CASE["evidence"]] * 2, targets=["flu"]), strict=True):
        assert (result["log_likelihood"], result["posteriors"]) == prediction
    assert service.request("/models/clinic/results?from=1").json["id"] == 7
    assert service.request("/models/clinic/dead-letters").json["value"] == "oops"
    run("export", "--model", "clinic", "--state", tmp_path / "s", "--out", tmp_path / "out.yaml")
    assert bits(load(tmp_path / "out.yaml")) == bits(expected.network)


async def test_a_job_that_swallows_its_cancellation_is_cancelled_again(monkeypatch):
    monkeypatch.setattr(jobs, "CLEAN_UP_TIME", 0.01)
    cancellations = []

    async def stubborn():
        while len(cancellations) < 2:
            try:
                await asyncio.Event().wait()
            except asyncio.CancelledError as error:
                cancellations.append(error)

    finished, _ = await asyncio.wait(
        [asyncio.create_task(jobs.run_until_first_ends(stubborn(), asyncio.sleep(0)))], timeout=30
    )
    assert finished and len(cancellations) == 2


def test_a_port_in_use_and_a_service_that_is_not_there_get_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run("serve", CLINIC, "--state", tmp_path, "--port", taken.getsockname()[1], status=1)
    assert "already in use" in done.stderr
    address = f"127.0.0.1:{free_port()}"
    for route, message in ((["--url", address], "no answer from"), (["--broker", address], "cannot reach Kafka")):
        (line,) = run("send", CLINIC, "--model", "clinic", *route, status=1).stderr.splitlines()
        assert message in line and address in line
