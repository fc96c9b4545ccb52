"""After each fault, every model must equal a replay of its events bit for bit. Workers are real processes."""

import random
import signal
import socket
import time
from contextlib import ExitStack

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import NewPartitions

from beliefstream.service.kafka.topics import home_partition, snapshot_key
from tests.support import ROOT, faulty, kafka
from tests.support.processes import eventually, run
from tests.support.trial import JAVA_HASH, Trial
from tools.kafka.broker import ApacheKafka, BrokerUnavailable

pytestmark = pytest.mark.kafka


@pytest.fixture
def trial(broker, app, tmp_path):
    return Trial(broker, app, tmp_path)


def owned(worker, trial):
    return {it.name for it in trial.models if worker.metric("beliefstream_sigma_mean", model=it.name) is not None}


def wait_until_shared(first, second, trial):
    def shared():
        ours, theirs = owned(first, trial), owned(second, trial)
        return ours and theirs and not ours & theirs and len(ours | theirs) == len(trial.models)

    first.wait_until(lambda: second.wait_until(lambda: True) and shared())


def test_kill_9_at_random_moments(trial, start_service):
    chance = random.Random(0)
    for _ in range(3):
        worker = start_service(*trial.arguments)
        worker.process.send_signal(signal.SIGSTOP)  # so that the kill finds it busy
        trial.feed(1500)
        worker.process.send_signal(signal.SIGCONT)
        time.sleep(chance.uniform(0.05, 0.5))
        worker.kill()
    trial.check(start_service(*trial.arguments))
    trial.check_results()


def test_kill_9_at_each_stage_of_a_snapshot(trial, start_service):
    start_service(*trial.arguments).stop()
    for fault in ("die-before-a-snapshot", "die-after-one-snapshot", "die-after-one-checkpoint"):
        trial.feed(300)
        worker = start_service(*trial.arguments, command=faulty.command(fault), cwd=ROOT, wait=False)
        assert worker.exit_status() == -signal.SIGKILL
    trial.check(start_service(*trial.arguments))
    trial.check_results()


def test_a_second_worker_joins_answers_for_every_model_and_leaves(trial, start_service):
    first = start_service(*trial.arguments)
    second = start_service(*trial.arguments, wait=False)
    while second.request("/readyz").status != 200:
        second.wait_until(lambda: True)
        trial.feed(30)
    wait_until_shared(first, second, trial)
    trial.check(second)
    for model in trial.models:
        for path, body in ((f"/models/{model.name}", None), (f"/models/{model.name}/query", {"evidence": {}})):
            reply = first.request(path, body)
            assert reply.status == 200 and reply == second.request(path, body)
    trial.feed(1000)
    second.stop()
    trial.feed(300)
    trial.check(first)
    trial.check_results()
    assert len(owned(first, trial)) == 4


def test_a_worker_frozen_past_its_session_resumes(trial, start_service):
    frozen, other = start_service(*trial.arguments), start_service(*trial.arguments)
    wait_until_shared(frozen, other, trial)
    trial.feed(1000)
    frozen.process.send_signal(signal.SIGSTOP)
    other.wait_until(lambda: len(owned(other, trial)) == 4)
    trial.feed(1000)
    trial.check(other)
    frozen.process.send_signal(signal.SIGCONT)
    trial.feed(500)
    wait_until_shared(frozen, other, trial)
    other.kill()
    trial.check(frozen)  # with no new event to prompt a snapshot
    trial.check_results()


def test_recovery_does_not_depend_on_fetches_that_faust_may_lose(trial, start_service):
    worker = start_service(*trial.arguments)
    trial.feed(300)
    trial.check(worker)
    worker.stop()
    trial.feed(100)
    trial.check(start_service(*trial.arguments, command=faulty.command("lose-faust-fetches"), cwd=ROOT))


def test_recovery_from_a_compacted_changelog_in_which_a_stale_snapshot_won(trial, start_service, apache_kafka):
    apache_kafka("compaction")
    worker, changelog = start_service(*trial.arguments), trial.topics.changelog
    kafka.configure(trial.broker, changelog, segment_ms=100, min_cleanable_dirty_ratio=0)
    trial.feed(300)
    trial.check(worker)
    stale = trial.newest("north")
    for _ in range(3):
        trial.feed(100)
        worker.wait_until(lambda: trial.is_done(worker))
    worker.kill()

    def only_stale_copies_are_left():
        client = kafka.producer(trial.broker)
        client.produce(changelog, stale.to_bytes(), snapshot_key("north"), partition=home_partition("north", 4))
        assert client.flush(60) == 0
        return trial.newest("north").position == stale.position

    eventually(only_stale_copies_are_left)
    trial.feed(100)
    trial.check(start_service(*trial.arguments))


def test_aborted_transactions_are_not_learned(trial, start_service, apache_kafka):
    apache_kafka("transactions")
    worker = start_service(*trial.arguments)
    client = kafka.producer(trial.broker, **{"transactional.id": trial.app})
    client.init_transactions(60)
    for turn in range(6):
        client.begin_transaction()
        for model in trial.models:
            for payload in [b'{"evidence": {"flow": "low"}}'] * 50 if turn % 2 else model.draw(200):
                client.produce(trial.topics.cases, payload, model.name)
        client.flush(60)
        client.abort_transaction(60) if turn % 2 else client.commit_transaction(60)
        if turn == 3:
            worker.kill()
            worker = start_service(*trial.arguments)
    trial.check(worker)
    worker.wait_until(lambda: not any(entry["lag"] for entry in worker.models().values()))


def test_hung_brokers_among_the_addresses_do_not_hold_up_the_start(trial, start_service):
    with ExitStack() as stack:
        hung = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        addresses = ",".join([*(f"127.0.0.1:{it.getsockname()[1]}" for it in hung), trial.broker])
        worker = start_service(*trial.arguments, "--broker", addresses)
        trial.feed(50)
        trial.check(worker)


@pytest.mark.long
def test_the_broker_restarts(app, tmp_path, start_service):
    try:
        server = ApacheKafka(tmp_path / "kafka")
    except BrokerUnavailable as error:
        pytest.skip(f"restarting needs Apache Kafka: {error}")
    try:
        server.start()
        trial = Trial(server.address, app, tmp_path)
        worker = start_service(*trial.arguments)
        trial.feed(2000)
        server.kill()
        server.start()
        trial.feed(500)
        trial.check(worker)
        trial.check_results()
    finally:
        server.kill()


def test_a_worker_with_lag_and_no_progress_turns_unhealthy_and_exits(trial, start_service, apache_kafka):
    apache_kafka("true end offsets")
    worker = start_service(*trial.arguments, "--stall-timeout", 8, command=faulty.command("stop-fetching"), cwd=ROOT)
    assert worker.request("/healthz").status == 200
    trial.feed(10, **JAVA_HASH)
    worker.wait_until(lambda: worker.request("/healthz").status == 503)
    assert worker.metric("beliefstream_lag_events", model="north") >= 10
    assert worker.exit_status() == 1 and "stalled: 40 events are waiting" in worker.log


def test_one_partition_that_stops_is_a_stall_though_the_others_advance(trial, start_service, apache_kafka):
    apache_kafka("true end offsets")
    command = faulty.command("stop-fetching-one")
    worker = start_service(*trial.arguments, "--stall-timeout", 6, command=command, cwd=ROOT)
    eventually(lambda: trial.feed(1, **JAVA_HASH) or worker.process.poll() is not None)
    assert worker.exit_status() == 1 and "stalled" in worker.log
    assert trial.newest("west").counts.learned > 0


def test_standard_tools_see_the_lag(trial, start_service, apache_kafka):
    apache_kafka("listing a group's offsets")
    worker, admin = start_service(*trial.arguments), kafka.admin(trial.broker)
    trial.feed(25, **JAVA_HASH)
    trial.check(worker)
    worker.stop()
    (listed,) = admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(f"{trial.app}.progress")]).values()
    places = listed.result().topic_partitions
    assert {it.topic for it in places} == {trial.topics.cases} and sum(it.offset for it in places) == 100


def test_cases_lost_to_retention_stop_the_worker_until_the_operator_decides(
    broker, app, tmp_path, start_service, apache_kafka
):
    apache_kafka("deleting records")
    trial, admin = Trial(broker, app, tmp_path, ["north"]), kafka.admin(broker)
    worker = start_service(*trial.arguments)
    trial.feed(100, **JAVA_HASH)
    trial.check(worker)
    worker.stop()
    kafka.produce(broker, trial.topics.cases, [("north", {"evidence": {"flow": "low"}})] * 7, **JAVA_HASH)
    trial.feed(100, **JAVA_HASH)
    for done in admin.delete_records([TopicPartition(trial.topics.cases, home_partition("north", 4), 107)]).values():
        done.result()
    refusing = start_service(*trial.arguments, wait=False)
    assert refusing.exit_status() == 1
    assert "retention has removed offsets 100 to 106" in refusing.log and "--skip-lost-cases" in refusing.log
    trial.check(start_service(*trial.arguments, "--skip-lost-cases"))


def test_a_changed_partition_count_stops_the_worker_and_the_models_can_be_exported(trial, start_service, apache_kafka):
    apache_kafka("adding partitions")
    worker, admin = start_service(*trial.arguments), kafka.admin(trial.broker)
    trial.feed(50)
    trial.check(worker)
    for done in admin.create_partitions([NewPartitions(name, 7) for name in trial.topics.configs()]).values():
        done.result()
    for stopped in (worker, start_service(*trial.arguments, wait=False)):
        assert stopped.exit_status() == 1
        assert "has 7 partitions, but this application runs on 4" in stopped.log and "`export`" in stopped.log
    for model in trial.models:
        model.check(trial.newest(model.name))
    assert (
        "name: north"
        in run("export", "--model", "north", "--broker", trial.broker, "--app", trial.app, "--out", "-").stdout
    )
