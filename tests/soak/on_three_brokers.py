"""Brokers that hang or are down, in a cluster of three with min.insync.replicas=2."""

import subprocess
import time

import pytest

from beliefstream.service.kafka.topics import Topics, home_partition
from tests.soak import replicas
from tests.support import CLINIC, PUMP, TRUE_PUMP, kafka
from tests.support.processes import COMMAND, eventually, run
from tests.support.trial import JAVA_HASH, Trial
from tools.kafka.cluster import KafkaCluster

PATIENCE = 300


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    cluster = KafkaCluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.kill()


@pytest.fixture
def cluster(running_cluster):
    for broker in running_cluster.brokers.values():
        broker.thaw() if broker.process.poll() is None else broker.start()
    replicas.wait_until_whole(running_cluster)
    return running_cluster


@pytest.fixture
def trial(cluster, app, tmp_path):
    return Trial(cluster.address, app, tmp_path)


def test_workers_start_while_a_broker_hangs(cluster, trial, start_service):
    start_service(*trial.arguments).stop()
    (hung := cluster.brokers[2]).freeze()
    replicas.wait_until_fenced(cluster, hung)
    for _ in range(4):
        trial.feed(50)
        worker = start_service(*trial.arguments)
        trial.check(worker)
        worker.stop()


def test_a_worker_starts_in_the_moment_that_a_broker_hangs(cluster, trial, start_service):
    cluster.brokers[3].freeze()
    worker = start_service(*trial.arguments, wait=False)
    worker.wait_until(lambda: worker.request("/readyz").status == 200, PATIENCE)
    trial.feed(50)
    trial.check(worker)


@pytest.mark.parametrize("topic", ["changelog", "cases", "results"])
def test_a_worker_rides_through_a_hung_leader(cluster, trial, start_service, topic):
    worker = start_service(*trial.arguments)
    trial.feed(200, **JAVA_HASH)
    trial.check(worker)
    replicas.leader_of(cluster, getattr(trial.topics, topic), home_partition("north", 4)).freeze()
    for model in trial.models:
        assert worker.post_lines(model.name, model.draw(200)).status == 202
    worker.wait_until(lambda: trial.is_done(worker), PATIENCE)
    trial.check(worker)
    trial.check_results()


@pytest.mark.parametrize("is_killed", [False, True], ids=["rides through", "is killed and run again"])
def test_a_send_whose_leader_hangs_counts_each_row_once(cluster, app, start_service, tmp_path, is_killed):
    cases, replayed, exported = (tmp_path / name for name in ("cases.csv", "replayed.yaml", "exported.yaml"))
    run("simulate", TRUE_PUMP, "-n", 60_000, "--missing", 0.4, "--out", cases)
    route = ["--broker", cluster.address, "--app", app]
    worker, send = start_service(PUMP, *route), ["send", str(cases), "--model", "pump-station", *route]
    leader = replicas.leader_of(cluster, Topics(app).cases, home_partition("pump-station", 4))
    sender = subprocess.Popen([*COMMAND, *send, "--rate", "3000"])
    try:
        worker.wait_for("pump-station", learned=6000)
        leader.freeze()
        if is_killed:  # with a batch in the leader's socket, which it stores on waking
            time.sleep(2)
            sender.kill()
            leader.thaw()
            run(*send)
        else:
            assert sender.wait(PATIENCE) == 0
    finally:
        sender.kill()
        sender.wait()
    worker.wait_for("pump-station", learned=60_000)
    worker.wait_until(lambda: not worker.models()["pump-station"]["lag"])
    worker.stop()
    run("export", "--model", "pump-station", *route, "--out", exported)
    run("replay", PUMP, cases, "--out", replayed)
    assert exported.read_text() == replayed.read_text()


def test_topics_that_are_created_while_a_broker_is_down_get_three_replicas(cluster, app, start_service):
    (down := cluster.brokers[1]).kill()
    replicas.wait_until_fenced(cluster, down)
    start_service(CLINIC, "--broker", cluster.address, "--app", app)
    topics = replicas.metadata(cluster).topics
    assert {len(it.replicas) for name in Topics(app).configs() for it in topics[name].partitions.values()} == {3}


def test_two_replicas_under_a_minimum_of_two_get_a_warning(cluster, app, start_service):
    kafka.create_topics(cluster.address, [Topics(app).cases], replicas=2)
    worker = start_service(CLINIC, "--broker", cluster.address, "--app", app)
    assert f"WARNING {app}.cases: there are too few replicas" in worker.log


def test_a_worker_that_loses_every_broker_says_so_as_it_exits(cluster, trial, start_service):
    worker = start_service(*trial.arguments, "--stall-timeout", 20)
    trial.feed(2000)
    for broker in cluster.brokers.values():
        broker.freeze()
    eventually(lambda: worker.process.poll() is not None, PATIENCE)
    assert worker.exit_status() == 1 and worker.log.splitlines()[-1].startswith("error: ")
