"""What is stored of a model on Kafka, read in this process."""

from contextlib import contextmanager

from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.store import open_kafka_store
from beliefstream.service.kafka.topics import Topics, home_partition
from beliefstream.stream.events import Command
from beliefstream.stream.processor import Processor
from beliefstream.stream.routing import part_of

PARTITIONS = 4


@contextmanager
def stored(broker, app, model):
    with open_kafka_store(Cluster.parse(broker), Topics(app), model) as home:
        yield home


def replayed_parts(home, spec):
    """The newest snapshot of each part, the home's first. Each must be a replay of its own log, bit for bit."""
    return [_replayed(part, spec) for part in (home, *home.other_parts(home.newest()))]


def _replayed(part, spec):
    def stays(event):
        if isinstance(event.payload, Command) or not spec.is_shared:
            return True
        return part_of(spec, event.payload, PARTITIONS, home_partition(spec.name, PARTITIONS)) == part.partition

    snapshot, replay = part.newest(), Processor(spec)
    replay.process(filter(stays, part.events(None, snapshot.position)))
    expected = replay.snapshot()
    assert (snapshot.counts, snapshot.held, snapshot.fleet) == (expected.counts, expected.held, expected.fleet)
    assert (snapshot.mean, snapshot.sigma) == (expected.mean, expected.sigma)
    return snapshot
