"""Talks to the broker through librdkafka, a client that shares nothing with the product."""

import gzip
import json
import time
import uuid

import confluent_kafka
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

# librdkafka would wait a minute for a hung broker.
_IMPATIENT = {
    "socket.timeout.ms": 8000,
    "socket.connection.setup.timeout.ms": 5000,
    "topic.metadata.refresh.interval.ms": 3000,
}


def encoded(event):
    return event if event is None or isinstance(event, bytes) else json.dumps(event).encode()


def producer(broker, **settings):
    return confluent_kafka.Producer(
        {"bootstrap.servers": broker, "enable.idempotence": True, "log_level": 0, **_IMPATIENT, **settings}
    )


def produce(broker, topic, records, **settings):
    """Send (key, event) pairs with the client's default partitioner."""
    client, failures = producer(broker, **settings), []
    for key, event in records:
        while len(client) > 50_000:
            client.poll(0.01)
        client.produce(topic, encoded(event), key, on_delivery=lambda error, _: error and failures.append(error))
    assert client.flush(240) == 0 and not failures


def admin(broker):
    return AdminClient({"bootstrap.servers": broker, "log_level": 0, **_IMPATIENT})


def administer(broker, request, *arguments):
    """The results of one request of the admin client."""
    client = admin(broker)  # its requests fail once it is collected
    return [answer.result(120) for answer in getattr(client, request)(*arguments).values()]


def create_topics(broker, names, partitions=4, replicas=1, **config):
    config = {key.replace("_", "."): str(value) for key, value in config.items()}
    administer(broker, "create_topics", [NewTopic(name, partitions, replicas, config=config) for name in names])


def configure(broker, topic, **config):
    changes = [
        ConfigEntry(key.replace("_", "."), str(value), incremental_operation=AlterConfigOpType.SET)
        for key, value in config.items()
    ]
    administer(broker, "incremental_alter_configs", [ConfigResource("topic", topic, incremental_configs=changes)])


def settings_of(broker, topic):
    (entries,) = administer(broker, "describe_configs", [ConfigResource("topic", topic)])
    return {key: entry.value for key, entry in entries.items()}


def consume(broker, topic, partitions=4):
    """Every committed message that the topic holds now."""
    settings = {"bootstrap.servers": broker, "group.id": uuid.uuid4().hex, "enable.auto.commit": False, "log_level": 0}
    client = confluent_kafka.Consumer(settings | {"enable.partition.eof": True, "fetch.wait.max.ms": 10})
    client.assign(
        [confluent_kafka.TopicPartition(topic, it, confluent_kafka.OFFSET_BEGINNING) for it in range(partitions)]
    )
    messages, ended, deadline = [], set(), time.monotonic() + 600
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


def dump(broker, topics, path):
    """Write every record of the topics to a file. Latin-1 keeps any bytes, and leaves JSON readable."""

    def text(data):
        return None if data is None else data.decode("latin-1")

    with gzip.open(path, "wt") as file:
        for record in (record for topic in topics for record in consume(broker, topic)):
            place = {"topic": record.topic(), "partition": record.partition(), "offset": record.offset()}
            content = {"key": text(record.key()), "value": text(record.value())}
            headers = [[name, text(value)] for name, value in record.headers() or ()]
            print(json.dumps(place | content | {"headers": headers}), file=file)


def restore(broker, path, names):
    """Write a dump's records to empty topics, each at the offset that it had. `names` gives each topic's new name."""

    def data(text):
        return None if text is None else text.encode("latin-1")

    client, offsets = producer(broker), []
    with gzip.open(path, "rt") as file:
        for record in map(json.loads, file):
            client.produce(
                names[record["topic"]],
                data(record["value"]),
                data(record["key"]),
                partition=record["partition"],
                headers=[(name, data(value)) for name, value in record["headers"]],
                on_delivery=lambda _, stored, then=record["offset"]: offsets.append((then, stored.offset())),
            )
    assert client.flush(60) == 0 and all(then == now for then, now in offsets)
