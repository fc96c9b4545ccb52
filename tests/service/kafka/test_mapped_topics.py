"""Other people's topics, on Apache Kafka and a real schema registry."""

import json
import time
from datetime import UTC, datetime

import pytest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import NewPartitions

from beliefstream.service.kafka.sources import Progress
from tests.support import CLINIC, ROOT, kafka
from tests.support.processes import run
from tests.support.registry import FORMATS, running_registry, serializer
from tests.support.ward import Ward

TRACE = b"00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


def test_stored_progress_still_opens():
    progress = Progress.from_bytes((ROOT / "tests/frozen/version-2/progress.json").read_bytes())
    assert (progress.offsets, progress.counts) == ({0: 12, 6: 3}, {"mapped": 14, "tombstone": 1})


@pytest.mark.kafka
def test_the_walk_through_joins_two_topics_and_counts_each_record_once_across_a_crash(
    broker, app, tmp_path, start_service
):
    ward = Ward(broker, app, tmp_path)
    ward.feed(6000)  # more than one fetch, so the labels could overtake their visits
    first = start_service(*ward.arguments, "--snapshot-interval", "1h")
    first.wait_until(lambda: first.models().get("clinic", {}).get("merged"))
    ward.feed(500)
    first.kill()
    workers = [start_service(*ward.arguments, wait=False) for _ in range(2)]
    ward.feed(500)
    workers[0].wait_until(lambda: ward.is_done(workers))
    ward.check(workers)
    ward.check_dead_letters()

    tool = Consumer({"bootstrap.servers": broker, "group.id": f"{app}.progress", "log_level": 0})
    places = [TopicPartition(ward.topics["diagnoses"], it) for it in range(2)]
    workers[0].wait_until(lambda: sum(it.offset for it in tool.committed(places, 30)) == len(ward.cases))
    tool.close()
    assert {it.metric("beliefstream_source_lag_records", topic=ward.topics["visits"]) for it in workers} == {0, None}


@pytest.mark.kafka
def test_reading_starts_at_a_time_or_the_end_and_follows_new_partitions(broker, app, tmp_path, start_service):
    topic, mapping = f"{app}-notes", tmp_path / "notes.yaml"
    mapping.write_text(f"topic: {topic}\nid: n\nevidence: {{fever: f}}")
    error = run("serve", CLINIC, "--broker", broker, "--app", app, "--port", 0, "--mapping", mapping, status=1).stderr
    assert f"Kafka has no topic '{topic}'" in error
    kafka.create_topics(broker, [topic], 1)
    client, now = kafka.producer(broker), time.time()

    def write(number, age=0, **details):
        client.produce(topic, json.dumps({"n": number, "f": "high"}), timestamp=int(1000 * (now - age)), **details)
        assert client.flush(60) == 0

    write(1, age=7200)
    write(2, age=60)
    starts = {f"{app}-end": "end", f"{app}-time": datetime.fromtimestamp(now - 3600, UTC).isoformat()}
    workers = [
        start_service(CLINIC, "--broker", broker, "--app", name, "--mapping", mapping, "--from", it)
        for name, it in starts.items()
    ]
    workers[0].kill()
    kafka.administer(broker, "create_partitions", [NewPartitions(topic, 2)])
    client = kafka.producer(broker)
    write(3, partition=0)
    write(4, partition=1, headers={"traceparent": TRACE})
    workers[0] = start_service(CLINIC, "--broker", broker, "--app", f"{app}-end", "--mapping", mapping, "--from", "end")
    for worker, name, expected in zip(workers, starts, ({3, 4}, {2, 3, 4}), strict=True):
        worker.wait_for("clinic", learned=len(expected))
        results = {json.loads(it.value())["id"]: it.headers() for it in kafka.consume(broker, f"{name}.results")}
        assert results.keys() == expected and results[4] == [("traceparent", TRACE)] and not results[3]


@pytest.mark.kafka
def test_three_formats_are_learned_across_a_new_schema_and_an_outage_of_the_registry(
    broker, app, tmp_path, start_service
):
    topics = {kind: f"{app}-{kind}" for kind in FORMATS}
    kafka.create_topics(broker, topics.values(), 1)
    (mapping := tmp_path / "visits.yaml").write_text(
        f"topic: {json.dumps(list(topics.values()))}\nevidence: {{fever: findings.fever, test: findings.swab}}"
    )
    with running_registry(tmp_path / "registry") as registry:

        def records(**findings):
            writers = {topic: serializer(registry.url, kind, topic, list(findings)) for kind, topic in topics.items()}
            return {
                topic: [(None, write({"number": 1, "findings": findings}))] * 10 for topic, write in writers.items()
            }

        before, after = records(fever="high"), records(fever="mild", swab="positive")
        worker = start_service(
            CLINIC, "--broker", broker, "--app", app, "--mapping", mapping, "--registry", registry.url
        )
        for topic, written in before.items():
            kafka.produce(broker, topic, written)
        worker.wait_for("clinic", learned=30)
        registry.freeze()
        for topic, written in after.items():
            kafka.produce(broker, topic, written)
        worker.wait_until(lambda: worker.metric("beliefstream_source_awaits_registry", topic=topics["avro"]))
        worker.wait_until(lambda: worker.metric("beliefstream_source_lag_records", topic=topics["avro"]) == 10)
        assert worker.models()["clinic"]["learned"] == 30 and "the mapped topics wait" in worker.log
        registry.thaw()
        assert worker.wait_for("clinic", learned=60)["rejected"] == 0
    learned = [it["evidence"] for it in kafka.values(broker, f"{app}.cases")]
    assert learned == [{"fever": "high"}] * 30 + [{"fever": "mild", "test": "positive"}] * 30
