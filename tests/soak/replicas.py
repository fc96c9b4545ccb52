"""What a cluster says of its leaders and replicas."""

from confluent_kafka import KafkaException

from tests.support import kafka
from tests.support.processes import eventually


def metadata(cluster):
    def ask():
        try:
            return kafka.admin(cluster.address).list_topics(timeout=5)
        except KafkaException:
            return None

    return eventually(ask, 300)


def leader_of(cluster, topic, partition):
    return cluster.brokers[metadata(cluster).topics[topic].partitions[partition].leader]


def wait_until_fenced(cluster, broker):
    eventually(lambda: broker.port not in {it.port for it in metadata(cluster).brokers.values()}, 300)


def wait_until_whole(cluster):
    """Until every broker says that every replica is in sync. One that has just woken may not know better."""

    def is_whole(broker):
        try:
            found = kafka.admin(broker.address).list_topics(timeout=5)
        except KafkaException:
            return False
        partitions = [it for topic in found.topics.values() for it in topic.partitions.values()]
        return len(found.brokers) == len(cluster.brokers) and all(len(it.isrs) == len(it.replicas) for it in partitions)

    eventually(lambda: all(map(is_whole, cluster.brokers.values())), 600, pause=0.5)
