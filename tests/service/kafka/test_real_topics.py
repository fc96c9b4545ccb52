"""Joins and offsets on topics with wrong timestamps, new partitions, a second life, and a cleaner."""

import json
import struct
import time

import pytest
from confluent_kafka.admin import NewPartitions

from tests.support import CLINIC, kafka
from tests.support.processes import eventually
from tests.support.ward import Ward

pytestmark = pytest.mark.kafka


def write_visit(client, ward, number, **details):
    visit = {"visit": {"number": number}, "status": "seen", "signs": {"temperature": "HIGH"}}
    client.produce(ward.topics["visits"], json.dumps(visit), **details)


def write_label(client, ward, number, **details):
    client.produce(ward.topics["diagnoses"], json.dumps({"visit_number": number, "influenza": True}), **details)


def joined(worker, count):
    entry = worker.wait_until(
        lambda: (it := worker.wait_for("clinic"))["learned"] + it["merged"] + it["held"] >= 2 * count and it
    )
    return entry["merged"]


def test_one_wrong_timestamp_splits_no_case(broker, app, tmp_path, start_service):
    ward, client, start = Ward(broker, app, tmp_path), kafka.producer(broker), int(time.time() - 7200) * 1000
    for number in range(600):
        ahead = 50 * 60_000 if number == 10 else 0
        write_visit(client, ward, number, partition=0, timestamp=start + 1000 * number + ahead)
        write_label(client, ward, number, partition=0, timestamp=start + 1000 * number + 500)
    assert client.flush(60) == 0
    assert joined(start_service(*ward.arguments), 600) == 600


def test_a_new_partition_and_labels_that_come_a_little_early_split_no_case(broker, app, tmp_path, start_service):
    ward = Ward(broker, app, tmp_path)
    worker = start_service(*ward.arguments)
    kafka.administer(broker, "create_partitions", [NewPartitions(ward.topics["visits"], 8)])
    eventually(lambda: len(kafka.admin(broker).list_topics(timeout=30).topics[ward.topics["visits"]].partitions) == 8)
    client = kafka.producer(broker)
    for number in range(400):
        write_visit(client, ward, number, partition=7 if number % 2 else 0)
        write_label(client, ward, number)
    write_label(client, ward, 400)
    assert client.flush(60) == 0
    time.sleep(1)
    write_visit(client, ward, 400)
    assert client.flush(60) == 0
    assert joined(worker, 401) == 401


def test_a_label_that_comes_far_too_early_is_learned_alone_with_a_notice(broker, app, tmp_path, start_service):
    ward, client = Ward(broker, app, tmp_path), kafka.producer(broker)
    worker = start_service(*ward.arguments, "--label-wait", "1s")
    write_label(client, ward, 1)
    assert client.flush(60) == 0
    worker.wait_for("clinic", learned=1)
    write_visit(client, ward, 1)
    assert client.flush(60) == 0
    (notice,) = worker.wait_for("clinic", held=1)["notices"]
    assert notice["kind"] == "early_labels" and "--label-wait" in notice["message"] and "--label-wait" in worker.log


def reading(topic, folder):
    (folder / "notes.yaml").write_text(f"topic: {topic}\nevidence: {{fever: f}}")
    return ["--mapping", folder / "notes.yaml"]


@pytest.mark.parametrize("is_mapped", [True, False], ids=["mapped", "cases"])
def test_a_topic_that_was_remade_is_refused(broker, app, on_kafka, tmp_path, start_service, apache_kafka, is_mapped):
    apache_kafka("topic ids")
    topic = f"{app}-notes" if is_mapped else f"{app}.cases"
    arguments = [CLINIC, *on_kafka, *(reading(topic, tmp_path) if is_mapped else ())]

    def make(count):
        kafka.create_topics(broker, [topic], 1)
        kafka.produce(broker, topic, [("clinic", {"f": "high"} if is_mapped else {"evidence": {}})] * count)

    make(1000)
    worker = start_service(*arguments)
    worker.wait_for("clinic", learned=1000)
    if is_mapped:
        worker.wait_until(lambda: any(b'"0":1000' in it.value() for it in kafka.consume(broker, changelog(app), 4)))
    worker.stop()
    kafka.administer(broker, "delete_topics", [topic])
    eventually(lambda: topic not in kafka.admin(broker).list_topics(timeout=30).topics)
    make(1500)
    refusing = start_service(*arguments, wait=False)
    eventually(lambda: refusing.process.poll() is not None or refusing.request("/readyz").status == 200)
    assert f"{topic} was deleted and recreated" in refusing.log and refusing.exit_status() == 1


def changelog(app):
    return f"{app}-snapshots-changelog"


def has_empty_control_batch(folder):
    """By the heads of the batches in a partition's segments, as Kafka's message format lays them out."""
    for segment in folder.glob("*.log"):
        try:
            data, at = segment.read_bytes(), 0
        except FileNotFoundError:  # the cleaner has replaced it
            continue
        while at + 61 <= len(data):
            length, attributes, records = struct.unpack_from(">8xi9xh34xi", data, at)
            if attributes & 0x20 and not records:
                return True
            at += 12 + length
    return False


def test_a_compacted_topic_with_an_aborted_transaction_is_read_on(
    running_broker, broker, app, on_kafka, tmp_path, start_service, apache_kafka
):
    apache_kafka("transactions")
    if running_broker is None:
        pytest.skip("this test looks into the broker's files")
    topic = f"{app}-notes"
    eager = {"segment_ms": 100, "min_cleanable_dirty_ratio": 0.001, "delete_retention_ms": 0}
    kafka.create_topics(broker, [topic], 1, cleanup_policy="compact", **eager)
    client = kafka.producer(broker, **{"transactional.id": app})
    client.init_transactions(60)
    for key in ("kept", "aborted"):
        client.begin_transaction()
        client.produce(topic, '{"f": "high"}', key)
        assert client.flush(60) == 0
        if key == "kept":
            client.commit_transaction(60)
    # A producer that starts again aborts what it had begun. The cleaner keeps that marker's batch, for its epoch.
    kafka.producer(broker, **{"transactional.id": app}).init_transactions(60)
    (folder,) = running_broker.folder.rglob(f"{topic}-0")
    eventually(lambda: kafka.produce(broker, topic, [("filler", None)]) or has_empty_control_batch(folder), pause=0.3)
    kafka.produce(broker, topic, [("later", {"f": "mild"})])
    worker = start_service(CLINIC, *on_kafka, *reading(topic, tmp_path))
    assert worker.wait_for("clinic", learned=2)["learned"] == 2
