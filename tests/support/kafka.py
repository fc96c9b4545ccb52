"""Talks to the broker through librdkafka, a client that shares nothing with the product."""

import json
import time
import uuid

import confluent_kafka
from confluent_kafka.admin import AdminClient


def encoded(event):
    return event if event is None or isinstance(event, bytes) else json.dumps(event).encode()


def producer(broker, **settings):
    return confluent_kafka.Producer(
        {"bootstrap.servers": broker, "enable.idempotence": True, "log_level": 0, **settings}
    )


def produce(broker, topic, records, **settings):
    """Send (key, event) pairs with the client's default partitioner."""
    client, failures = producer(broker, **settings), []
    for key, event in records:
        while len(client) > 50_000:
            client.poll(0.01)
        client.produce(topic, encoded(event), key, on_delivery=lambda error, _: error and failures.append(error))
    assert client.flush(120) == 0 and not failures


def admin(broker):
    return AdminClient({"bootstrap.servers": broker, "log_level": 0})


def consume(broker, topic, partitions=4):
    """Every committed message that the topic holds now."""
    settings = {"bootstrap.servers": broker, "group.id": uuid.uuid4().hex, "enable.auto.commit": False, "log_level": 0}
    client = confluent_kafka.Consumer(settings | {"enable.partition.eof": True, "fetch.wait.max.ms": 10})
    client.assign(
        [confluent_kafka.TopicPartition(topic, it, confluent_kafka.OFFSET_BEGINNING) for it in range(partitions)]
    )
    messages, ended, deadline = [], set(), time.monotonic() + 120
    while len(ended) < partitions:
        assert time.monotonic() < deadline, "gave up reading"
        for message in client.consume(10_000, 0.05):
            if message.error():
                ended.add(message.partition())
            else:
                messages.append(message)
    client.close()
    return messages


def values(broker, topic, partitions=4):
    return [json.loads(message.value()) for message in consume(broker, topic, partitions)]
