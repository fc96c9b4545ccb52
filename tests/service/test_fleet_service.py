"""Fleets, spread models and networks that change, in running services."""

import gzip
import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from beliefstream import Learner, Network, load, simulate
from beliefstream.common.options import Rule
from beliefstream.io.networks.native import to_document
from tests.support import CLINIC, PUMP, kafka
from tests.support.events import accounted, messy_stream
from tests.support.fleets import as_fleet, cases_of
from tests.support.networks import bits, build, child, root, saved_as, write_events
from tests.support.processes import COMMAND, run, run_json
from tests.support.trial import Trial, large_document

CASE = {"evidence": {"a": "yes"}}


def tables(p=0.7):
    return build([root("a", {"yes": 0.3}), child("b", "a", 0.2, p)], name="tables", ess=10)


def counted(prior, events):
    one = Learner(prior, Rule.DIRICHLET)
    one.learn_many(it["evidence"] for it in events)
    return pytest.approx(np.array(one.network.flat_parameters()))


def served(service, path="/models/tables"):
    reply = service.request(path)
    return np.array(Network.from_dict(reply.json).flat_parameters()) if reply.status == 200 else None


def put(service, name, document, query="", **options):
    return service.request(f"/models/{name}{query}", document, method="PUT", **options)


def test_a_fleet_answers_for_each_member_and_takes_one_back(start_service, storage, tmp_path):
    arguments = saved_as(tables(), tmp_path / "tables.yaml"), "--fleet", "--worth", 5, *storage
    service, events = start_service(*arguments), cases_of(tables(), 600, members=12)
    odd = [{"member": "a/b é", "evidence": {"a": "yes", "b": "no"}}] * 60
    service.post_lines("tables", [*events, *odd])
    assert service.wait_for("tables", learned=660)["members"] == 13
    assert served(service) == counted(tables(), [*events, *odd])
    members = service.request("/models/tables/members").json
    assert {it["name"]: it["learned"] for it in members} == Counter(it["member"] for it in [*events, *odd])
    assert members[0]["name"] == "a/b é"
    labels = {"model": "tables", "member": "a/b é", "node": members[0]["node"]}
    assert service.wait_until(lambda: service.metric("beliefstream_member_difference", **labels)) > 2

    own = Learner(Network.from_dict(service.request("/models/tables/members/a%2Fb%20%C3%A9").json))
    question, expected = CASE | {"member": "a/b é"}, pytest.approx(own.predict_one({"a": "yes"})["b"], abs=0.01)
    assert own.predict_one({"a": "yes"})["b"]["no"] > 0.9
    assert service.request("/models/tables/query", question).json["posteriors"]["b"] == expected
    assert service.request("/models/tables/explain?target=b", question).json["posterior"] == expected
    assert (
        service.request("/models/tables/intervene", question | {"evidence": {}, "do": {"a": "yes"}}).json["posteriors"][
            "b"
        ]
        == expected
    )
    assert service.request("/models/tables/members/nobody").status == 404

    about = ["--model", "tables", "--member", "a/b é", *storage]
    assert run_json("export", *about, "--out", tmp_path / "odd.yaml")["learned"] == 60
    assert load(tmp_path / "odd.yaml")["b"].mean == pytest.approx(own.network["b"].mean, abs=0.05)
    start = run_json("snapshots", *about)[0]
    assert run_json("rollback", *about, "--to", start["position"])["applied"] and start["learned"] == 0
    service.wait_for("tables", undone=60)
    service.kill()
    service = start_service(*arguments)
    assert served(service) == counted(tables(), events)
    assert run_json("rollback", "--model", "tables", *storage, "--to", 0)["learned"] == 0
    service.wait_for("tables", undone=660)
    assert served(service) == counted(tables(), [])


def test_models_are_added_replaced_and_retired_with_no_restart(start_service, storage, tmp_path):
    arguments = CLINIC, *storage, "--memory-limit", "100K", "--token", "full", "--read-token", "reader"
    service, events = start_service(*arguments), [{"evidence": it} for it in simulate(tables(), 50, seed=0)]
    service.headers, reader = {"Authorization": "Bearer full"}, {"Authorization": "Bearer reader"}
    remote = ["--url", service.url, "--token", "full"]
    assert put(service, "tables", to_document(tables()), headers=reader).status == 403
    assert service.request("/models/clinic", headers=reader, method="DELETE").status == 403
    assert "--memory-limit" in put(service, "large", large_document()).json["error"]
    assert "line 1" in put(service, "bad", b"nodes: 3").json["error"] and list(service.models()) == ["clinic"]

    assert put(service, "tables", saved_as(tables(), tmp_path / "t.yaml").read_bytes()).status == 201
    service.post_lines("tables", events[:30])
    edited = saved_as(tables(0.4), tmp_path / "edited.yaml")
    assert "'b' has another prior" in run("put", edited, *remote, status=1).stderr
    assert put(service, "tables", to_document(as_fleet(tables()))).status == 409
    assert run_json("put", edited, *remote, "--keep-cases")["changes"] == {"b": "has another prior"}
    service.post_lines("tables", events[30:])
    assert put(service, "clinic", to_document(load(CLINIC, ess=50)), "?accept_edits").status == 200
    service.kill()

    service = start_service(*arguments)
    service.headers, remote[1] = {"Authorization": "Bearer full"}, service.url
    service.wait_for("tables", learned=50)
    assert served(service) == counted(tables(0.4), events)
    service.wait_until(
        lambda: np.array_equal(served(service, "/models/clinic"), load(CLINIC, ess=50).flat_parameters())
    )
    assert run_json("retire", "--model", "tables", *remote)["applied"]
    assert "retired" in service.request("/models/tables/cases", CASE).json["error"]
    assert 'model="tables"' not in service.request("/metrics").text
    service.stop()

    service = start_service(*arguments)
    service.headers = {"Authorization": "Bearer full"}
    assert list(service.models()) == ["clinic"] and "not with its file, in which 'test'" in service.log
    assert run_json("export", "--model", "tables", *storage, "--out", tmp_path / "kept.yaml")["learned"] == 50
    assert put(service, "tables", to_document(tables(0.4))).status == 200
    assert service.models()["tables"]["learned"] == 50


@pytest.mark.kafka
def test_two_workers_learn_one_model_that_was_put_and_replaced(start_service, broker, app, on_kafka, tmp_path):
    workers = [start_service(CLINIC, *on_kafka, "--spread") for _ in range(2)]
    workers[0].wait_until(
        lambda: (
            "partitions [0, 1, 2, 3]" not in workers[0].log.strip().splitlines()[-1]
            and workers[0].request("/readyz").status == 200
        )
    )
    workers[0].wait_until(lambda: put(workers[0], "tables", to_document(tables())).status in (200, 201))
    events = [{"id": number, "evidence": it} for number, it in enumerate(simulate(tables(), 400, seed=1))]
    producer = kafka.producer(broker)
    for event in events[:200] * 2:
        producer.produce(f"{app}.cases", json.dumps(event), "tables", partition=event["id"] % 4)
    assert producer.flush(60) == 0
    workers[1].wait_for("tables", learned=200, dropped=200)
    assert put(workers[1], "tables", to_document(tables(0.4)), "?keep_cases").status == 200
    workers[0].post_lines("tables", events[200:])
    workers[1].wait_for("tables", learned=400)
    assert served(workers[0]) == counted(tables(0.4), events) and served(workers[1]) == counted(tables(0.4), events)
    assert {it["partition"] for it in kafka.values(broker, f"{app}.results")} == {0, 1, 2, 3}
    net, out = saved_as(tables(), tmp_path / "net.yaml"), tmp_path / "out.yaml"
    replayed = run_json("replay", net, *on_kafka, "--out", out)
    assert (replayed["learned"], replayed["dropped"]) == (400, 200)


@pytest.mark.kafka
def test_a_rebalance_leaves_the_models_that_stay_as_they_are(start_service, broker, app, tmp_path):
    trial = Trial(broker, app, tmp_path)
    first = start_service(*trial.arguments)
    trial.feed(300)
    trial.check(first)
    start_service(*trial.arguments)
    first.wait_until(lambda: first.log.count("serving") > 1 and first.request("/readyz").status == 200)
    # The histogram is in no snapshot, so it starts from nothing in a model that is reloaded.
    seen = [first.metric("beliefstream_latency_seconds_count", model=it.name) for it in trial.models]
    assert None in seen and all(it >= 300 for it in seen if it is not None) and any(seen)
    trial.feed(300)
    trial.check(first)
    trial.check_results()


def test_replay_and_evaluate_take_the_member_from_any_column(tmp_path):
    events, net = cases_of(tables(), 200, members=3), saved_as(tables(), tmp_path / "net.yaml")
    names = {"m0": "../x", "m1": "Y", "m2": "y"}
    rows = [{"Site": names[it["member"]], **it["evidence"]} for it in events]
    (tmp_path / "log.csv").write_text("\n".join(["Site,a,b", *(",".join(row.values()) for row in rows)]))
    (tmp_path / "flat.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "events.jsonl").write_text(
        "\n".join(json.dumps({"Site": it.pop("Site"), "evidence": it}) for it in rows)
    )
    out = ["--out", tmp_path / "pool.yaml", "--by", "Site"]
    found = [
        run_json("replay", net, tmp_path / log, *out)["members"] for log in ("log.csv", "flat.jsonl", "events.jsonl")
    ]
    assert found[0] == found[1] == found[2] and {it["name"] for it in found[0]} == set(names.values())
    shown = run("replay", net, tmp_path / "log.csv", *out, "--jobs", 2, "--members-out", tmp_path / "sites").stdout
    assert "3 members" in shown and len({it.name.lower() for it in (tmp_path / "sites").iterdir()}) == 3
    assert np.array(load(tmp_path / "pool.yaml").flat_parameters()) == counted(tables(), events)
    evaluate = ["evaluate", net, tmp_path / "log.csv", "--target", "a", "--learn", "--by"]
    assert run_json(*evaluate, "site")["members"] == found[0]
    assert "names no column" in run(*evaluate, "sight", status=1).stderr


def test_jobs_give_the_same_bits_when_a_replay_is_cut_short_and_resumed(tmp_path):
    lines, log = list(messy_stream(load(PUMP), 3000, seed=0, bad=0)), tmp_path / "log.jsonl.gz"
    replay = ["replay", PUMP, log, "--jobs", 3, "--out"]
    log.write_bytes(packed := gzip.compress(b"\n".join(lines)))
    assert accounted(run_json(*replay, tmp_path / "whole.yaml")) == len(lines)
    log.write_bytes(packed[: len(packed) * 2 // 3])
    assert "--resume" in run(*replay, tmp_path / "resumed.yaml", status=1).stderr
    log.write_bytes(packed)
    assert accounted(run_json(*replay, tmp_path / "resumed.yaml", "--resume")) == len(lines)
    assert bits(load(tmp_path / "resumed.yaml")) == bits(load(tmp_path / "whole.yaml"))


@pytest.mark.parametrize(("name", "most"), [("child", 3.27), ("neonate", 2.12)])
def test_a_fleet_of_real_sites_beats_one_model(corpus, name, most):
    files = (corpus / "autopsies" / f"{name}.{kind}.gz" for kind in ("json", "csv"))
    assert run_json("evaluate", *files, "--target", "cause", "--learn", "--by", "site")["log_loss"] <= most


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_many_jobs_under_a_cap_on_memory_give_no_traceback(tmp_path):
    def cap():
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))

    files = saved_as(tables(), tmp_path / "net.yaml"), write_events(tmp_path / "log.jsonl", [CASE] * 5000)
    command = [*COMMAND, "replay", *files, "--jobs", "64", "--out", tmp_path / "out.yaml"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap, timeout=300)
    assert "Traceback" not in done.stderr and (done.returncode == 0 or "--jobs" in done.stderr)
