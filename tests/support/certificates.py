"""Certificates as people make them with openssl and keytool, and a TLS handshake with no socket."""

import ssl
import subprocess
from contextlib import suppress

from tests.support.programs import program

STORE_PASSWORD = "changeit"


def openssl(folder, command):
    subprocess.run([program("openssl"), *command.split()], cwd=folder, check=True, capture_output=True)


def make_certificates(folder):
    """For each name, NAME.pem, NAME.key, and NAME.both with the key, the certificate and its issuer's.

    `root` and `stranger` come from a plain `openssl req -x509`. `root` signs `issuing`, which signs the others.
    """

    def make(name, signer=None, extensions=""):
        signed = f"-CA {signer}.pem -CAkey {signer}.key" if signer else ""
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        openssl(folder, f"req -x509 {key} -subj /CN={name} -out {name}.pem {signed} {extensions}")
        parts = [f"{name}.key", f"{name}.pem", f"{signer or name}.pem"]
        (folder / f"{name}.both").write_text("".join((folder / part).read_text() for part in parts))

    make("root")
    make("stranger")
    make("issuing", "root")
    leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName="
    make("server", "issuing", leaf + "IP:127.0.0.1")
    make("client", "issuing", leaf + "DNS:client.test")
    return folder


def make_trust_store(folder, name, certificate):
    """Its kind is its name's ending: jks or pkcs12."""
    keytool = program("keytool", "openjdk-17-jre-headless")
    store = ["-keystore", name, "-storetype", name.rpartition(".")[2], "-storepass", STORE_PASSWORD]
    command = [keytool, "-importcert", "-noprompt", "-file", certificate, *store]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def server_context(folder, name="server", wants_certificate=False):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / f"{name}.both")
    if wants_certificate:
        context.load_verify_locations(folder / "root.pem")
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def handshake(client, server, host="127.0.0.1"):
    """The common names that the client and the server each see of the other."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = [client.wrap_bio(down, up, server_hostname=host), server.wrap_bio(up, down, server_side=True)]
    for end in ends * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    certificates = [end.getpeercert() for end in ends]
    return [certificate and certificate["subject"][0][0][1] for certificate in certificates]
