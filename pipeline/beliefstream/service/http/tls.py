"""TLS for the HTTP routes."""

import ssl
from pathlib import Path
from typing import NamedTuple

from beliefstream.common.client_tls import client_context
from beliefstream.common.errors import BeliefstreamError


class Tls(NamedTuple):
    """The contexts for serving, and for the requests that a worker forwards to another."""

    server: ssl.SSLContext
    client: ssl.SSLContext


def load_tls(certificate: Path, key: Path | None, authority: Path | None) -> Tls:
    """Load the service's certificate and key, and whom to trust when it calls another worker.

    Without an `authority`, a worker trusts the system's and its own certificate, which all workers
    may then have in common.
    """
    server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        server.load_cert_chain(certificate, key, password="")
    except OSError as error:
        cause = (
            "they are not a pair in PEM, or the key has a password"
            if isinstance(error, ssl.SSLError)
            else None
        )
        raise BeliefstreamError(
            f"{certificate}: cannot load the certificate and its key: {cause or error.strerror}. "
            "Check --tls-cert and --tls-key"
        ) from None
    client = trusting(authority)
    if authority is None:
        client.load_verify_locations(certificate)
    return Tls(server, client)


def trusting(authority: Path | None) -> ssl.SSLContext:
    """A client's context, which trusts the certificates in this file, or else the system's."""
    try:
        return client_context(authority)
    except OSError as error:
        cause = (
            "it holds no certificate in PEM" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise BeliefstreamError(f"{authority}: {cause}. Check --tls-ca") from None
