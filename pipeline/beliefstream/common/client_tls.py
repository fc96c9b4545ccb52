"""The TLS context of every client: for brokers, a schema registry, a token endpoint and our own services.

Settings have the names that a Kafka client's file gives them.
"""

import ssl
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.key_stores import key_and_chain, trusted_certificates

#: The settings that say whom a client trusts, and which certificate it shows.
TLS_KEYS = (
    "ssl.ca.location",
    "ssl.ca.pem",
    "ssl.truststore.location",
    "ssl.truststore.password",
    "ssl.certificate.location",
    "ssl.certificate.pem",
    "ssl.key.location",
    "ssl.key.pem",
    "ssl.key.password",
    "ssl.keystore.location",
    "ssl.keystore.password",
)
#: In the place of a path, librdkafka's word for the system's authorities.
PROBE = "probe"

# OpenSSL finds a certificate in a folder by the hash of its subject, as in 5ed36f99.0.
_HASHED_NAME = "[0-9a-f]" * 8 + ".[0-9]*"


def client_context(authority: Path | None = None) -> ssl.SSLContext:
    """Trusts the certificates in this file or folder, or else the system's."""
    context = _trusting_nobody()
    _trust(context, authority)
    return context


def tls_context(settings: Mapping[str, str], source: str) -> ssl.SSLContext:
    """Trusts the authorities in the settings, or else the system's, and shows the settings' certificate.

    An error starts with `source`, which tells the user where the settings stand.
    """
    context = _trusting_nobody()
    with _loading(source):
        _trust_stated(context, settings, "ssl")
        if settings.keys().isdisjoint(("ssl.ca.location", "ssl.ca.pem", "ssl.truststore.location")):
            context.load_default_certs()
        _load_own_certificate(context, settings)
    return context


def token_endpoint_context(settings: Mapping[str, str], source: str) -> ssl.SSLContext:
    """Trusts the system's authorities, those of the brokers, and those in librdkafka's `https.ca` keys."""
    context = client_context()
    with _loading(source):
        _trust_stated(context, settings, "ssl")
        _trust_stated(context, settings, "https")
    return context


def _trusting_nobody() -> ssl.SSLContext:
    """Verifies a server's certificate and its name, by the same rules on every version of Python.

    `ssl.create_default_context` would not. From 3.13 on, it refuses an authority that states no key usage, as
    a plain `openssl req -x509` makes it. Before 3.13, it refuses a trusted authority that is no root.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def _trust(context: ssl.SSLContext, authority: Path | None) -> None:
    if authority is None:
        context.load_default_certs()
    elif not authority.is_dir():
        context.load_verify_locations(cafile=authority)
    elif any(authority.glob(_HASHED_NAME)):
        context.load_verify_locations(capath=authority)
    else:
        raise BeliefstreamError(
            f"{authority}: no certificate in this folder is named by its hash, so none would be trusted. "
            "Run `openssl rehash` on the folder, or give the path of a file"
        )


def _trust_stated(context: ssl.SSLContext, settings: Mapping[str, str], prefix: str) -> None:
    location = settings.get(f"{prefix}.ca.location")
    if location:
        _trust(context, None if location == PROBE else Path(location))
    store = settings.get(f"{prefix}.truststore.location")
    if store:
        password = settings.get(f"{prefix}.truststore.password", "")
        context.load_verify_locations(cadata=trusted_certificates(Path(store), password))
    elif pem := settings.get(f"{prefix}.ca.pem"):
        context.load_verify_locations(cadata=_as_lines(pem))


def _load_own_certificate(context: ssl.SSLContext, settings: Mapping[str, str]) -> None:
    store_password = settings.get("ssl.keystore.password", "")
    password = settings.get("ssl.key.password") or store_password
    if settings.get("ssl.certificate.location") and not settings.get("ssl.key.pem"):
        context.load_cert_chain(
            settings["ssl.certificate.location"], settings.get("ssl.key.location"), password
        )
        return
    store = settings.get("ssl.keystore.location")
    if store:
        text = key_and_chain(Path(store), store_password, password)
    elif (
        "ssl.certificate.location" in settings
        or "ssl.certificate.pem" in settings
        or "ssl.key.pem" in settings
    ):
        text = _pem_of(settings, "ssl.key") + _pem_of(settings, "ssl.certificate")
    else:
        return
    with (
        TemporaryDirectory() as folder
    ):  # only its owner can enter it. Python loads keys from files alone
        file = Path(folder, "key.pem")
        file.write_text(text)
        context.load_cert_chain(file, password=password)


def _pem_of(settings: Mapping[str, str], name: str) -> str:
    """A key or a certificate may each be given as text or as a file."""
    pem = settings.get(f"{name}.pem")
    if pem:
        return _as_lines(pem)
    location = settings.get(f"{name}.location")
    return Path(location).read_text("ascii", "ignore") + "\n" if location else ""


def _as_lines(text: str) -> str:
    """A properties file has PEM on one line."""
    parts = text.replace("\\n", "\n").split("-----")
    return "".join(
        f"-----{it}-----\n" if at % 2 else "".join(f"{word}\n" for word in it.split())
        for at, it in enumerate(parts)
    )


@contextmanager
def _loading(source: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, struct.error) as error:
        raise BeliefstreamError(
            f"{source}: cannot load the TLS files: {getattr(error, 'strerror', None) or error}. "
            "Check that each *.location is a PEM file or a Java store, and their passwords"
        ) from None
