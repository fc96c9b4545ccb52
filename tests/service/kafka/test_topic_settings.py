"""Topics that someone else made, a changelog that is gone, and variables that are some other program's."""

import os

import pytest
from confluent_kafka import OFFSET_END, TopicPartition

from tests.support import CLINIC, kafka
from tests.support.processes import eventually, run, run_json
from tests.support.trial import JAVA_HASH, Trial

pytestmark = pytest.mark.kafka


@pytest.fixture
def trial(broker, app, tmp_path, apache_kafka):
    apache_kafka("the settings of topics")
    return Trial(broker, app, tmp_path, ["north", "west"])


def test_topics_that_would_expire_the_model_are_mended_and_keep_their_other_settings(trial, start_service):
    topics = trial.topics
    kafka.create_topics(trial.broker, topics.compacted[:2], retention_ms=3_600_000, segment_ms=777_000)
    kafka.create_topics(trial.broker, [topics.history], cleanup_policy="compact,delete")
    kafka.create_topics(trial.broker, [topics.dead_letters], max_message_bytes=100_000)
    kafka.create_topics(trial.broker, [topics.results], cleanup_policy="compact", unclean_leader_election_enable="true")
    worker = start_service(*trial.arguments)
    assert [kafka.settings_of(trial.broker, name)["cleanup.policy"] for name in topics.compacted] == ["compact"] * 3
    assert kafka.settings_of(trial.broker, topics.changelog)["segment.ms"] == "777000"
    assert kafka.settings_of(trial.broker, topics.dead_letters)["max.message.bytes"] == "1048588"
    assert f"set cleanup.policy=compact on {topics.changelog}" in worker.log
    assert f"{topics.results}: compaction keeps only" in worker.log
    assert f"{topics.results}: a replica that lacks confirmed writes" in worker.log


def test_a_compacted_cases_topic_is_refused_by_workers_and_by_send(trial):
    kafka.create_topics(trial.broker, [trial.topics.cases], cleanup_policy="compact")
    for command in (("send", "-", "--model", "north"), ("serve", CLINIC, "--port", 0)):
        (line,) = run(*command, *trial.route, input="flow\nlow\n", status=1).stderr.splitlines()
        assert f"{trial.topics.cases} is compacted" in line and "--add-config cleanup.policy=delete" in line


def test_a_topic_that_was_auto_created_or_has_too_few_replicas_gets_a_warning(trial, start_service):
    kafka.create_topics(trial.broker, [trial.topics.cases], partitions=1)
    kafka.create_topics(trial.broker, [trial.topics.results], partitions=1, min_insync_replicas=2)
    worker = start_service(*trial.arguments)
    assert f"{trial.topics.cases}: it has one partition and no settings of its own" in worker.log
    assert f"WARNING {trial.topics.results}: there are too few replicas" in worker.log


@pytest.mark.parametrize("witness", ["results", "progress"])
def test_a_worker_whose_changelog_is_gone_stops_and_can_then_recover_exactly(trial, start_service, tmp_path, witness):
    worker, topics = start_service(*trial.arguments), trial.topics
    trial.feed(300, **JAVA_HASH)
    trial.check(worker)
    worker.stop()
    if witness == "results":  # as after a long stop: the records and the group's offsets have expired
        kafka.configure(trial.broker, topics.changelog, cleanup_policy="delete")
        expired = [
            TopicPartition(name, it, OFFSET_END) for name in (topics.changelog, topics.results) for it in range(4)
        ]
        kafka.administer(trial.broker, "delete_records", expired)
        kafka.administer(trial.broker, "delete_consumer_groups", [topics.progress_group])
    else:
        kafka.administer(trial.broker, "delete_topics", [topics.changelog, topics.results, topics.history])

    refusing = start_service(*trial.arguments, wait=False)
    eventually(lambda: "serving" in refusing.log or "error" in refusing.log)
    assert "has lost the snapshot" in refusing.log and "--recover-lost-models" in refusing.log
    assert refusing.exit_status() == 1
    if witness == "results":
        copy = run("export", "--model", "north", *trial.route, "--out", tmp_path / "copy.yaml")
        assert "This is the newest copy in the history" in copy.stderr

    trial.feed(100, **JAVA_HASH)
    trial.check(start_service(*trial.arguments, "--recover-lost-models"))


def test_faust_takes_no_settings_from_the_environment(start_service, on_kafka, broker, app, tmp_path):
    foreign = {
        "APP_VERSION": "1.4.2",
        "BROKER_URL": "redis://127.0.0.1:1",
        "PRODUCER_ACKS": "none",
        "APP_ENV_PREFIX": "OTHER",
        "OTHER_TOPIC_PARTITIONS": "many",
        "FAUST_WEB_PORT": "tcp://127.0.0.1:1",
        "F_LOOP": "gevent",
        "DJANGO_SETTINGS_MODULE": "site.settings",
    }
    worker = start_service(CLINIC, *on_kafka, env=os.environ | foreign)
    worker.post_lines("clinic", [{"evidence": {"fever": "high"}}])
    worker.wait_for("clinic", learned=1)
    assert run_json("export", "--model", "clinic", *on_kafka, "--out", tmp_path / "out.yaml")["learned"] == 1
    assert "django" not in worker.log.lower()
