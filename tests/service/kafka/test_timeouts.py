"""The request timeout of a client's file, and the waits that follow it."""

import socket
import time

import pytest

from beliefstream import BeliefstreamError
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.group import Group
from beliefstream.service.kafka.topics import Topics
from tests.support.client_files import written


@pytest.fixture(autouse=True)
def _usual_timeouts_afterwards():
    """The timeouts are the whole process's, and a cluster with no file sets them back."""
    yield
    Cluster.parse("127.0.0.1:9092")


async def test_a_broker_that_never_answers_is_left_after_the_files_timeout(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        cluster = Cluster.parse(f"127.0.0.1:{silent.getsockname()[1]}", written(tmp_path, "request.timeout.ms=500"))
        start = time.monotonic()
        with pytest.raises(BeliefstreamError, match="cannot reach Kafka"):
            await cluster.live_broker()
    assert 0.5 <= time.monotonic() - start < 8


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("text", "request_timeout", "patience"), [("request.timeout.ms=60000  # Event Hubs", 60, 300), ("acks=all", 10, 90)]
)
@pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")
async def test_every_client_and_its_retries_follow_the_file(broker, app, tmp_path, text, request_timeout, patience):
    cluster = Cluster.parse(broker, written(tmp_path, text))
    async with cluster.producer() as producer, cluster.consumer() as consumer, cluster.admin() as admin:
        clients = [producer.client, consumer._client, admin._client]
        assert {client._request_timeout_ms for client in clients} == {request_timeout * 1000}
        assert producer._message_accumulator._batch_ttl == patience
    group = Group(broker, cluster.security, Topics(app), 1, "http://127.0.0.1:6066", 30, lambda _: None)
    group._folder.cleanup()
    faust = group._app.conf
    assert (faust.producer_request_timeout, faust.broker_request_timeout) == (request_timeout, 30 + request_timeout)


@pytest.mark.parametrize("value", ["30s", "0", "-1", "2147483648"])
def test_a_timeout_that_kafka_cannot_take_is_named(tmp_path, value):
    with pytest.raises(BeliefstreamError, match=r"line 1: request\.timeout\.ms is .* Give a whole number"):
        Cluster.parse("127.0.0.1:9092", written(tmp_path, f"request.timeout.ms={value}"))
