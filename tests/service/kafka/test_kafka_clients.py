"""Other people's producers, and brokers that want TLS and a password."""

import json
import os
import shutil
import subprocess
import threading
import time
from base64 import b64encode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import pytest
from confluent_kafka.admin import ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from beliefstream.service.kafka.topics import home_partition
from tests.support import CLINIC, kafka
from tests.support.processes import run, run_json
from tests.support.trial import Trial
from tools.kafka.broker import ApacheKafka, BrokerUnavailable, free_port, java_command

pytestmark = pytest.mark.kafka

PASSWORD = "a-made-up-password"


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


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A folder with `ca.pem` and `key.pem`, and the addresses of a broker's listeners by protocol."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not on the PATH")
    folder = tmp_path_factory.mktemp("secured")
    subject = ["-subj", "/CN=test broker", "-addext", "subjectAltName=IP:127.0.0.1"]
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", *subject]
    subprocess.run([*make, "-keyout", "key.pem", "-out", "ca.pem"], cwd=folder, check=True, capture_output=True)
    (folder / "keystore.pem").write_text((folder / "key.pem").read_text() + (folder / "ca.pem").read_text())
    login = "org.apache.kafka.common.security.{}LoginModule required {};".format
    settings = {
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        # Kafka's own validator of unsigned tokens, which checks their time and scope.
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": login(
            "oauthbearer.OAuthBearer", 'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka"'
        ),
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login("plain.Plain", f'user_learner="{PASSWORD}"'),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": login("scram.Scram", ""),
        "listener.name.ssl.ssl.client.auth": "required",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(folder / "keystore.pem"),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(folder / "ca.pem"),
    }
    ports = {"SASL_SSL": free_port(), "SSL": free_port()}
    try:
        server = ApacheKafka(folder / "kafka", listeners=ports, settings=settings)
    except BrokerUnavailable as error:
        pytest.skip(f"TLS and SASL need Apache Kafka: {error}")
    server.start()
    try:
        admin, scram = kafka.admin(server.address), ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        user = UserScramCredentialUpsertion("learner", scram, PASSWORD.encode())
        admin.alter_user_scram_credentials([user])["learner"].result()
        yield folder, {protocol: f"127.0.0.1:{port}" for protocol, port in ports.items()}
    finally:
        server.kill()


def config(secured, name, password, trust="ssl.ca.location=ca.pem"):
    folder, addresses = secured
    text = f"# a comment\nsecurity.protocol=SASL_SSL\nsasl.username=learner\nsasl.password={password}\n{trust}\n"
    (folder / name).write_text(text)
    return ["--broker", addresses["SASL_SSL"], "--kafka-config", folder / name]


@pytest.mark.parametrize("way", ["PLAIN from a file", "SCRAM from variables", "a client certificate"])
def test_every_client_connects_securely_and_logs_no_secret(secured, start_service, app, tmp_path, way):
    folder, addresses = secured
    (tmp_path / "password").write_text(PASSWORD + "\n")
    options, settings = {
        "PLAIN from a file": (config(secured, "right", PASSWORD), {}),
        "SCRAM from variables": (
            config(secured, "overruled", "outdated"),
            {"SASL_MECHANISM": "scram-sha-512", "SASL_PASSWORD_FILE": tmp_path / "password"},
        ),
        "a client certificate": (
            ["--broker", addresses["SSL"]],
            {"SECURITY_PROTOCOL": "SSL", "SSL_KEY_LOCATION": folder / "key.pem"}
            | dict.fromkeys(("SSL_CA_LOCATION", "SSL_CERTIFICATE_LOCATION"), folder / "ca.pem"),
        ),
    }[way]
    options += ["--app", app]
    variables = os.environ | {f"BELIEFSTREAM_KAFKA_{name}": str(value) for name, value in settings.items()}
    worker = start_service(CLINIC, *options, "--verbose", env=variables)
    run("send", "-", "--model", "clinic", *options, input="flu\npresent\n", env=variables)
    worker.wait_for("clinic", learned=1)
    assert (
        run_json("export", "--model", "clinic", *options, "--out", tmp_path / "o.yaml", env=variables)["learned"] == 1
    )
    assert "Joined group" in worker.log and PASSWORD not in worker.log


@pytest.fixture
def token_endpoint():
    """Gives the client `learner` an unsigned token for the scope that it asks for."""

    class Endpoint(BaseHTTPRequestHandler):
        def do_POST(self):
            form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
            is_known = self.headers["Authorization"] == f"Basic {b64encode(f'learner:{PASSWORD}'.encode()).decode()}"
            claims = {"sub": "learner", "scope": form["scope"], "iat": time.time() - 5, "exp": time.time() + 600}
            parts = (
                urlsafe_b64encode(json.dumps(it).encode()).decode().rstrip("=") for it in ({"alg": "none"}, claims)
            )
            self.send_response(200 if is_known and form["grant_type"] == "client_credentials" else 401)
            self.end_headers()
            self.wfile.write(json.dumps({"access_token": ".".join(parts) + ".", "expires_in": 600}).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Endpoint) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/token"
        server.shutdown()


@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-512", "OAUTHBEARER"])
def test_a_java_clients_file_logs_in_as_it_is(secured, token_endpoint, start_service, app, mechanism):
    folder, addresses = secured

    def options(secret=PASSWORD, scope="kafka"):
        login = f'scram.ScramLoginModule required username="learner" password="{secret}"'
        if mechanism == "OAUTHBEARER":
            login = f'oauthbearer.OAuthBearerLoginModule required clientId="learner" clientSecret="{secret}"'
            login += f" scope={scope};\nsasl.oauthbearer.token.endpoint.url={token_endpoint}\nretries=3"
        (file := folder / f"{app}.properties").write_text(
            f"bootstrap.servers={addresses['SASL_SSL']}\nsecurity.protocol=SASL_SSL\nsasl.mechanism={mechanism}\n"
            "ssl.truststore.type=PEM\nssl.truststore.location=ca.pem\nsession.timeout.ms=45000\n"
            f"sasl.jaas.config=org.apache.kafka.common.security.{login};\n"
        )
        return ["--kafka-config", file, "--app", app]

    worker = start_service(CLINIC, *options(), "--session-timeout", 3, "--verbose")
    run("send", "-", "--model", "clinic", *options(), input="flu\npresent\n")
    worker.wait_for("clinic", learned=1)
    assert "ignoring 'session.timeout.ms'" in worker.log and "Joined group" in worker.log and PASSWORD not in worker.log
    assert "refused the c" in run("snapshots", "--model", "clinic", *options("wrong"), status=1).stderr
    if mechanism == "OAUTHBEARER":
        assert "takes these tokens" in run("snapshots", "--model", "clinic", *options(scope="mail"), status=1).stderr


def test_each_mistake_gets_one_line_that_repeats_no_secret(secured):
    scram = {"BELIEFSTREAM_KAFKA_SASL_MECHANISM": "SCRAM-SHA-512"}
    typed = {"BELIEFSTREAM_KAFKA_SASL_PASSWORD": "not-the-secret"}
    for wrong, settings, message in [
        (config(secured, "password", "not-the-secret"), {}, "refused the credentials of 'learner'"),
        (config(secured, "right", PASSWORD), scram | typed, "refused the credentials of 'learner'"),
        (config(secured, "trust", PASSWORD, trust=""), {}, "is not trusted"),
        (config(secured, "key", PASSWORD, "ssl.ca.locaton=x"), {}, "line 5: unknown key 'ssl.ca.locaton'. Did you"),
        (config(secured, "broken", "", "not-the-secret=="), {}, "line 5: unknown key."),
        (["--broker", secured[1]["SASL_SSL"]], {}, "whether it needs TLS or SASL"),
        (["--broker", secured[1]["SASL_SSL"]], typed, "SASL is set up but not in security.protocol"),
    ]:
        (line,) = run("serve", CLINIC, "--port", 0, *wrong, env=os.environ | settings, status=1).stderr.splitlines()
        assert message in line and "not-the-secret" not in line
