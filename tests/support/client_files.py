"""A Kafka client's file, read as the commands read it."""

from beliefstream.service.kafka.connection.cluster import Cluster


def written(folder, text):
    (folder / "client.properties").write_text(text)
    return folder / "client.properties"


def read_security(file):
    """aiokafka's arguments for TLS and SASL. Nothing connects."""
    return Cluster.parse("127.0.0.1:9092", file).security
