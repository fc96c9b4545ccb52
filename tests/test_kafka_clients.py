"""Other people's producers, and brokers that want TLS and a password."""

import shutil
import subprocess

import pytest

from beliefstream.runtime.kafka.topics import home_partition
from tests.support import CLINIC, kafka
from tests.support.processes import run, run_json
from tests.support.trial import Trial
from tools.kafka.broker import ApacheKafka, BrokerUnavailable, free_port, java_command

pytestmark = pytest.mark.kafka


def test_the_java_and_librdkafka_producers_feed_the_same_models(broker, app, tmp_path, start_service):
    try:
        console = java_command("org.apache.kafka.tools.ConsoleProducer", "--bootstrap-server", broker)
    except BrokerUnavailable as error:
        pytest.skip(f"Kafka's console producer is not to be had: {error}")
    trial = Trial(broker, app, tmp_path, bad=0)  # the console producer would mend invalid UTF-8
    worker = start_service(*trial.arguments)

    def partitions_used():
        return {(it.key().decode(), it.partition()) for it in kafka.consume(broker, trial.topics.cases)}

    homes = {(model.name, home_partition(model.name, 4)) for model in trial.models}
    lines = b"".join(b"%s\t%s\n" % (model.name.encode(), it) for model in trial.models for it in model.draw(200))
    subprocess.run([*console, "--topic", trial.topics.cases, "--property", "parse.key=true"], input=lines, check=True)
    trial.check(worker)
    assert partitions_used() == homes

    trial.feed(200)
    trial.check(worker)
    assert partitions_used() > homes, "the two hashes should differ for some of these names"


@pytest.fixture
def secured_broker(tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not on the PATH")
    subject = ["-subj", "/CN=test broker", "-addext", "subjectAltName=IP:127.0.0.1"]
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", *subject]
    subprocess.run([*make, "-keyout", "key.pem", "-out", "ca.pem"], cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "keystore.pem").write_text((tmp_path / "key.pem").read_text() + (tmp_path / "ca.pem").read_text())
    login = 'org.apache.kafka.common.security.plain.PlainLoginModule required user_learner="right";'
    settings = {
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(tmp_path / "keystore.pem"),
    }
    try:
        server = ApacheKafka(tmp_path / "kafka", listeners={"SASL_SSL": (port := free_port())}, settings=settings)
    except BrokerUnavailable as error:
        pytest.skip(f"TLS and SASL need Apache Kafka: {error}")
    server.start()
    yield f"127.0.0.1:{port}"
    server.kill()


def test_sasl_over_tls_works_and_each_mistake_gets_one_line(secured_broker, start_service, tmp_path):
    def options(name, password, trust="ssl.ca.location=ca.pem"):
        text = f"# a comment\nsecurity.protocol=SASL_SSL\nsasl.username=learner\nsasl.password={password}\n{trust}\n"
        (tmp_path / name).write_text(text)
        return ["--broker", secured_broker, "--kafka-config", tmp_path / name]

    right = options("right", "right")
    worker = start_service(CLINIC, *right)
    run("send", "-", "--model", "clinic", *right, input="flu\npresent\n")
    worker.wait_for("clinic", learned=1)
    assert run_json("export", "--model", "clinic", *right, "--out", tmp_path / "out.yaml")["learned"] == 1

    for wrong, message in [
        (options("password", "not-the-secret"), "refused the credentials of 'learner'"),
        (options("trust", "right", trust=""), "is not trusted"),
        (options("key", "right", trust="ssl.ca.locaton=x"), "line 5: unknown key 'ssl.ca.locaton'. Did you mean"),
        (["--broker", secured_broker], "whether it needs TLS or SASL"),
    ]:
        (line,) = run("serve", CLINIC, "--port", 0, *wrong, status=1).stderr.splitlines()
        assert message in line and "not-the-secret" not in line
