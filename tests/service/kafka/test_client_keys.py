"""No key that librdkafka or Java knows makes us refuse a file. The lists come from those clients themselves."""

import subprocess
import sys
import warnings

import pytest

from beliefstream.service.kafka.connection.client_file import read_settings
from tests.support import ROOT
from tests.support.client_files import read_security, written
from tests.support.programs import program
from tools.kafka.broker import BrokerUnavailable, kafka_jars

# Prints the tables of CONFIGURATION.md, from the librdkafka that confluent-kafka has loaded.
LIBRDKAFKA_TABLES = """
import ctypes
from confluent_kafka import cimpl
libc = ctypes.CDLL(None)
ctypes.CDLL(cimpl.__file__).rd_kafka_conf_properties_show(ctypes.c_void_p.in_dll(libc, "stdout"))
libc.fflush(None)
"""


def ignored_keys_of(file):
    """The warning about them, once the file has been read."""
    with warnings.catch_warnings(record=True, action="always") as told:
        assert read_security(file) == {"security_protocol": "PLAINTEXT"}
    (warning,) = told
    return str(warning.message)


def test_every_key_of_librdkafka_is_read_at_its_default(tmp_path):
    tables = subprocess.check_output([sys.executable, "-c", LIBRDKAFKA_TABLES], text=True)
    rows = [line.split("|") for line in tables.splitlines() if "*Type:" in line and "see dedicated API" not in line]
    defaults = {row[0].strip(): row[3].strip() for row in rows}
    assert len(defaults) > 150 and {"partitioner", "log_level", "ssl.ca.location"} <= defaults.keys()
    file = written(tmp_path, "".join(f"{key}={value}\n" for key, value in defaults.items()))
    assert "ignoring 'builtin.features', 'client.id'" in ignored_keys_of(file)


@pytest.mark.slow
def test_every_key_of_java_is_read_when_left_empty(tmp_path):
    try:
        jars = kafka_jars()
    except BrokerUnavailable as error:
        pytest.skip(f"the keys come from Kafka's Java client: {error}")
    program("javac", "openjdk-17-jdk-headless")  # `java` needs it to run a source file
    command = ["java", "-cp", f"{jars}/*", ROOT / "tests" / "support" / "ClientKeys.java"]
    keys = sorted(set(subprocess.check_output(command, text=True).split()) - {"security.protocol"})
    assert len(keys) > 100
    assert "ignoring 'acks', " in ignored_keys_of(written(tmp_path, "".join(f"{key}=\n" for key in keys)))


def test_an_empty_value_unsets_a_key(tmp_path):
    text = "security.protocol=SSL\nssl.ca.location=old.pem\nssl.ca.location=\nssl.key.location=\nsasl.username="
    assert read_settings(written(tmp_path, text)) == {"security.protocol": "SSL", "sasl.mechanism": "PLAIN"}


def test_addresses_lose_javas_escapes_in_any_file(tmp_path):
    settings = read_settings(written(tmp_path, "bootstrap.servers=a\\:9092\nschema.registry.url=https\\://b"))
    assert (settings["bootstrap.servers"], settings["schema.registry.url"]) == ("a:9092", "https://b")
