"""Every TLS client trusts the same certificates, on every version of Python."""

import asyncio
import json
import shutil
import socket
import ssl
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from aiokafka.errors import KafkaConnectionError

from beliefstream import BeliefstreamError, BeliefstreamWarning
from beliefstream.client.http_client import ServiceClient
from beliefstream.io.mappings.registry_client import RegistryClient
from beliefstream.service.http.access import Access
from beliefstream.service.http.replies import Peers
from beliefstream.service.http.tls import load_tls
from beliefstream.service.kafka.connection.client_file import read_settings
from tests.support.certificates import (
    STORE_PASSWORD,
    handshake,
    make_certificates,
    make_trust_store,
    openssl,
    server_context,
)
from tests.support.client_files import read_security, written

OAUTH = """security.protocol=SASL_SSL
sasl.mechanism=OAUTHBEARER
sasl.oauthbearer.client.id=learner
sasl.oauthbearer.client.secret=made-up
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


class Handler(BaseHTTPRequestHandler):
    """Its one answer passes for a schema and for a token."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.logins.append(self.headers.get("Authorization"))
        body = json.dumps({"schema": "ok", "access_token": "ok"}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serving(tls):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.url, server.logins = f"https://127.0.0.1:{server.server_port}", []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def broker_client(folder, server, authority):
    file = written(folder, f"security.protocol=SSL\nssl.ca.location={authority or ''}")
    context = read_security(file)["ssl_context"]
    with (
        socket.create_connection(server.server_address) as plain,
        context.wrap_socket(plain, server_hostname="127.0.0.1") as secure,
    ):
        return bool(secure.getpeercert())


def token_client(folder, server, authority, key="ssl.ca.location"):
    file = written(folder, f"{OAUTH}sasl.oauthbearer.token.endpoint.url={server.url}\n{key}={authority or ''}")
    return asyncio.run(read_security(file)["sasl_oauth_token_provider"].token()) == "ok"


def token_client_with_its_own_authority(folder, server, authority):
    return token_client(folder, server, authority, "https.ca.location")


def registry_of(folder, server, text):
    file = written(folder, f"schema.registry.url={server.url}\n{text}")
    return RegistryClient.from_settings(read_settings(file))


def registry_client(folder, server, authority):
    return registry_of(folder, server, f"schema.registry.ssl.ca.location={authority or ''}").schema(1).text == "ok"


def service_client(folder, server, authority):
    return "ok" in ServiceClient(server.url, "clinic", authority=authority and folder / authority).metrics()


def forwarding_worker(folder, server, authority):
    async def ask():
        tls = authority and load_tls(folder / "client.both", None, folder / authority)
        peers = Peers(None, SimpleNamespace(headers=Access().headers, tls=tls))
        return [await peers.get(server.url, 5) async for _ in peers.session(None)]

    return asyncio.run(ask()) != [None]


CLIENTS = [
    broker_client,
    token_client,
    token_client_with_its_own_authority,
    registry_client,
    service_client,
    forwarding_worker,
]


def connects(client, folder, authority, server_name="server"):
    with serving(server_context(folder, server_name)) as server:
        try:
            return client(folder, server, authority)
        except (BeliefstreamError, KafkaConnectionError, ssl.SSLCertVerificationError):
            return False


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("authority", ["root.pem", "issuing.pem"])
def test_a_plain_root_or_the_issuing_authority_alone_is_trusted(folder, client, authority):
    assert connects(client, folder, authority)


@pytest.mark.parametrize("client", CLIENTS)
def test_the_systems_authorities_are_trusted_by_the_same_rules(folder, client, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(folder / "issuing.pem"))
    assert connects(client, folder, None)


@pytest.mark.parametrize("client", CLIENTS)
def test_another_authority_or_another_name_is_refused(folder, client):
    assert not connects(client, folder, "stranger.pem")
    assert not connects(client, folder, None)
    assert not connects(client, folder, "root.pem", server_name="client")


def test_a_stated_authority_replaces_the_systems_and_probe_asks_for_those(folder, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(folder / "root.pem"))
    assert connects(broker_client, folder, "probe")
    assert not connects(broker_client, folder, "stranger.pem")


def test_authorities_may_be_a_folder_of_hashed_names(folder, tmp_path):
    shutil.copy(folder / "root.pem", tmp_path)
    with pytest.raises(BeliefstreamError, match="Run `openssl rehash`"):
        read_security(written(folder, f"security.protocol=SSL\nssl.ca.location={tmp_path}"))
    openssl(tmp_path, "rehash .")
    assert [client.__name__ for client in CLIENTS if not connects(client, folder, tmp_path)] == []


@pytest.mark.parametrize("value", ["", "none"])
def test_only_an_explicit_setting_turns_off_the_check_of_a_brokers_name(folder, value):
    def context(value):
        text = f"security.protocol=SSL\nssl.ca.location=root.pem\nssl.endpoint.identification.algorithm={value}"
        return read_security(written(folder, text))["ssl_context"]

    assert handshake(context(value), server_context(folder), "other.test") == ["server", None]
    assert context(value).verify_mode == ssl.CERT_REQUIRED
    assert context("https  # the default").check_hostname
    with pytest.raises(BeliefstreamError, match=r"line 3: unknown ssl\.endpoint.* Did you mean 'HTTPS'"):
        context("htps")


@pytest.mark.parametrize(("key", "certificate"), [("pem", "location"), ("location", "pem")])
def test_a_key_and_its_certificate_may_each_be_text_or_a_file(folder, key, certificate):
    def setting(name, kind, file):
        value = file if kind == "location" else (folder / file).read_text().replace("\n", "\\n")
        return f"ssl.{name}.{kind}={value}\n"

    text = "security.protocol=SSL\nssl.ca.location=root.pem\n"
    text += setting("key", key, "client.key") + setting("certificate", certificate, "client.pem")
    server = server_context(folder, wants_certificate=True)
    server.load_verify_locations(folder / "issuing.pem")
    assert handshake(read_security(written(folder, text))["ssl_context"], server) == ["server", "client"]


@pytest.mark.parametrize("store", ["trust.jks", "trust.pkcs12"])
@pytest.mark.filterwarnings("error::beliefstream.BeliefstreamWarning")
def test_the_registry_takes_javas_stores_and_inherits_the_brokers_login(folder, store):
    make_trust_store(folder, store, "issuing.pem")
    openssl(folder, f"pkcs12 -export -in client.both -out client.p12 -passout pass:{STORE_PASSWORD}")
    text = f"""
        sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required username="me" password="pw";
        basic.auth.credentials.source=SASL_INHERIT
        schema.registry.ssl.truststore.location={store}
        schema.registry.ssl.truststore.password={STORE_PASSWORD}
        schema.registry.ssl.keystore.type=PKCS12
        schema.registry.ssl.keystore.location=client.p12
        schema.registry.ssl.keystore.password={STORE_PASSWORD}
    """
    with serving(server_context(folder, wants_certificate=True)) as server:
        assert registry_of(folder, server, text).schema(1).text == "ok"
    assert server.logins == ["Basic bWU6cHc="]  # me:pw


def test_the_registry_takes_javas_pem_text_and_keeps_the_brokers_login_to_them(folder):
    authority = " \\\n".join((folder / "root.pem").read_text().splitlines())
    text = f"sasl.username=me\nsasl.password=pw\nschema.registry.ssl.truststore.certificates={authority}"
    with serving(server_context(folder)) as server:
        assert registry_of(folder, server, text).schema(1).text == "ok"
    assert server.logins == [None]


def test_a_registry_setting_that_has_no_effect_is_named(folder):
    server = SimpleNamespace(url="https://127.0.0.1:8081")
    with pytest.warns(BeliefstreamWarning, match=r"ignoring 'bearer.auth.token', 'schema.registry.ssl.protocol'\. "):
        registry_of(folder, server, "bearer.auth.token=made-up\nschema.registry.ssl.protocol=TLSv1.2")
    with pytest.warns(BeliefstreamWarning, match="'CUSTOM' is not supported"):
        registry_of(folder, server, "schema.registry.basic.auth.credentials.source=CUSTOM")
    with pytest.raises(BeliefstreamError, match="no user and password to inherit"):
        registry_of(folder, server, "basic.auth.credentials.source=SASL_INHERIT")
    with pytest.raises(BeliefstreamError, match=r"schema\.registry\.ssl\.\*: cannot load the TLS files"):
        registry_of(folder, server, "schema.registry.ssl.truststore.location=missing.jks")
