import base64

import pytest

from beliefstream import Learner, load
from tests.support import CLINIC, kafka
from tests.support.processes import run, run_json

pytestmark = pytest.mark.kafka

CASE = {"evidence": {"fever": "high"}}


def test_the_soybean_cases_go_through_kafka(corpus, start_service, on_kafka, tmp_path):
    net, cases = corpus / "soybean" / "network.bif", corpus / "soybean" / "cases.csv"
    worker = start_service(net, *on_kafka)
    before = worker.metric("beliefstream_sigma_mean", model="soybean")
    assert run_json("send", cases, "--model", "soybean", *on_kafka)["sent"] == 683
    assert worker.wait_for("soybean", learned=683)["rejected"] == 0
    after = worker.metric("beliefstream_sigma_mean", model="soybean")
    print(f"mean σ: {before:.4f} before, {after:.4f} after")
    assert after < before / 2

    run("export", "--model", "soybean", *on_kafka, "--out", tmp_path / "exported.yaml")
    run("replay", net, cases, "--out", tmp_path / "replayed.yaml")
    assert (tmp_path / "exported.yaml").read_text() == (tmp_path / "replayed.yaml").read_text()


def test_each_case_gets_a_result_and_each_bad_event_a_dead_letter(start_service, on_kafka, broker, app):
    worker = start_service(CLINIC, *on_kafka, "--partitions", 1, "--target", "test")
    bad = [
        (b"clinic", b"\xff\xfe"),
        (b"clinic", None),
        (b"clinic", b'{"evidence": {"x": "y"}}'),
        (None, b"{}"),
        (b"\xff", b"1"),
    ]
    kafka.produce(broker, f"{app}.cases", [("clinic", CASE | {"id": "first"}), *bad, ("clinic", CASE)])
    worker.wait_for("clinic", learned=2, rejected=3)

    predictions = Learner(load(CLINIC)).run([CASE["evidence"]] * 2, targets=["test"])
    assert kafka.values(broker, f"{app}.results", 1) == [
        {
            "id": id,
            "model": "clinic",
            "partition": 0,
            "position": position,
            "outcome": "learned",
            **prediction._asdict(),
        }
        for id, position, prediction in zip(("first", None), (0, 6), predictions, strict=True)
    ]
    letters = sorted(kafka.values(broker, f"{app}.dead-letters", 1), key=lambda it: it["position"])
    assert [base64.b64decode(it["value_base64"]) for it in letters] == [value or b"" for _, value in bad]
    assert [it["code"] for it in letters] == [
        "malformed",
        "malformed",
        "unknown_node",
        "unknown_model",
        "unknown_model",
    ]
    assert "The key must be a model's name" in letters[3]["reason"]


def test_cases_sent_before_any_worker_ran_are_learned(start_service, on_kafka):
    done = run("send", "-", "--model", "clinic", *on_kafka, input="flu,fever\npresent,high\nabsent,\n")
    assert "The cases wait in the topic" in done.stderr
    assert start_service(CLINIC, *on_kafka).wait_for("clinic", learned=2)["rejected"] == 0


def test_compressed_batches_are_read(start_service, on_kafka, broker, app, apache_kafka):
    apache_kafka("every compression codec")
    worker = start_service(CLINIC, *on_kafka)
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        kafka.produce(broker, f"{app}.cases", [("clinic", CASE)] * 100, **{"compression.type": codec})
    assert worker.wait_for("clinic", learned=400)["learned"] == 400


def test_hundreds_of_models_on_one_partition_are_all_stored(start_service, on_kafka, broker, app, tmp_path):
    nets = [tmp_path / f"m{number}.yaml" for number in range(600)]
    for net in nets:
        net.write_text("nodes: [{name: a, states: [no, yes], rows: [{p: {yes: 0.5}}]}]")
    worker = start_service(*nets, *on_kafka, "--partitions", 1)
    kafka.produce(broker, f"{app}.cases", [(net.stem, {"evidence": {"a": "yes"}}) for net in nets])
    worker.wait_until(lambda: all(entry["snapshot_position"] for entry in worker.models().values()))
    assert [entry["learned"] for entry in worker.models().values()] == [1] * 600
