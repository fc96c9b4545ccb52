"""The client files that providers hand out, as they are."""

import ssl
import subprocess

import pytest

from beliefstream import BeliefstreamError, BeliefstreamWarning
from beliefstream.service.kafka.connection.client_file import read_settings
from tests.support.certificates import handshake, make_trust_store
from tests.support.client_files import read_security, written
from tests.support.programs import program

JAVA = r"""# Required connection settings
bootstrap.servers=broker.example\:9092
security.protocol : SASL_SSL
! another comment
sasl.mechanism SCRAM-SHA-256
sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \
    username='learner' \
    password="a=b;c \\"d\\" \u00e9";
client.dns.lookup=use_all_dns_ips
acks=all
schema.registry.url=https://registry.example
basic.auth.user.info=key:secret
"""
LIBRDKAFKA = """bootstrap.servers=broker.example:9092  # ours
security.protocol=sasl_ssl
sasl.mechanisms=PLAIN
sasl.username=learner
sasl.password=a\\nb\\
session.timeout.ms=45000
"""


@pytest.mark.parametrize(
    ("text", "mechanism", "password", "ignored"),
    [
        (JAVA, "SCRAM-SHA-256", 'a=b;c "d" é', "'client.dns.lookup', 'acks'"),
        (LIBRDKAFKA, "PLAIN", "a\\nb\\", "'session.timeout.ms'"),
    ],
)
def test_both_dialects_are_read_and_the_ignored_keys_named(tmp_path, text, mechanism, password, ignored):
    with pytest.warns(BeliefstreamWarning, match=f"ignoring {ignored}\\. Only"):
        security = read_security(written(tmp_path, text))
    login = [security[key] for key in ("sasl_mechanism", "sasl_plain_username", "sasl_plain_password")]
    assert login == [mechanism, "learner", password] and security["ssl_context"].check_hostname
    assert read_settings(written(tmp_path, text), quietly=True)["bootstrap.servers"] == "broker.example:9092"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sasl.jaas.config=com.sun.security.auth.module.Krb5LoginModule required;", "line 1: this login module"),
        ("security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER", "needs sasl.oauthbearer.token.endpoint.url"),
        ("security.protocol=SSL\nssl.truststore.location=client.properties", "cannot load the TLS files"),
        ("security.protocol=SSL\nthe-secret", "line 2: unknown key"),
        ("security.protocol=SASL_SSL\nsasl.mechanism=GSSAPI", "line 2: unknown sasl.mechanism"),
        ("security.protocol=", "line 1: unknown security.protocol"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(BeliefstreamError, match=message) as caught:
        read_security(written(tmp_path, text))
    assert "the-secret" not in str(caught.value)


def test_an_empty_file_is_pointed_out(tmp_path):
    with pytest.warns(BeliefstreamWarning, match="holds no setting"):
        read_settings(written(tmp_path, "# nothing yet"))


def test_javas_stores_and_pem_text_make_a_working_context(tmp_path):
    def call(*command):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    openssl = program("openssl")
    subject = ["-subj", "/CN=broker", "-addext", "subjectAltName=DNS:broker"]
    call(openssl, "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, "-keyout", "key.pem", "-out", "ca.pem")
    call(
        openssl,
        "pkcs12",
        "-export",
        "-in",
        "ca.pem",
        "-inkey",
        "key.pem",
        "-out",
        "own.p12",
        "-passout",
        "pass:changeit",
    )
    for kind in ("jks", "pkcs12"):
        make_trust_store(tmp_path, f"trust.{kind}", "ca.pem")
    certificate, key = (" \\\n".join((tmp_path / name).read_text().splitlines()) for name in ("ca.pem", "key.pem"))
    own = "ssl.keystore.location=own.p12\nssl.keystore.password=changeit\nssl.truststore.password=changeit"
    server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "ca.pem")
    server.load_cert_chain(tmp_path / "ca.pem", tmp_path / "key.pem")
    server.verify_mode = ssl.CERT_REQUIRED
    for text in (
        f"ssl.truststore.location=trust.jks\n{own}",
        f"ssl.truststore.location=trust.pkcs12\n{own}",
        f"ssl.truststore.certificates={certificate}\nssl.keystore.certificate.chain={certificate}\nssl.keystore.key={key}",
    ):
        client = read_security(written(tmp_path, f"security.protocol=SSL\n{text}\n"))["ssl_context"]
        assert handshake(client, server, "broker") == ["broker", "broker"]
