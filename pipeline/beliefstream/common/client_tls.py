"""The TLS context of every client: for brokers, a schema registry, a token endpoint and our own
services.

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
    """A context that trusts the certificates in a file or folder, or by default the system's."""
    context = _trusting_nobody()
    _trust(context, authority)
    return context


def tls_context(settings: Mapping[str, str], source: str) -> ssl.SSLContext:
    """A context that trusts the settings' authorities, and shows the settings' certificate.

    If they name no authority, it trusts the system's. An error's message starts with `source`,
    which tells the user where the settings stand.
    """
    context = _trusting_nobody()
    with _loading(source):
        _trust_stated(context, settings, "ssl")
        if settings.keys().isdisjoint(("ssl.ca.location", "ssl.ca.pem", "ssl.truststore.location")):
            context.load_default_certs()
        _load_own_certificate(context, settings)
    return context


def token_endpoint_context(settings: Mapping[str, str], source: str) -> ssl.SSLContext:
    """A context for an OAuth token endpoint.

    It trusts the system's authorities, those of the brokers, and those in librdkafka's `https.ca`
    keys.
    """
    context = client_context()
    with _loading(source):
        _trust_stated(context, settings, "ssl")
        _trust_stated(context, settings, "https")
    return context


def _trusting_nobody() -> ssl.SSLContext:
    """Verifies a server's certificate and its name, by the same rules on every version of Python.

    `ssl.create_default_context` would not. From 3.13 on, it refuses an authority that states no key
    usage, as a plain `openssl req -x509` makes it. Before 3.13, it refuses a trusted authority that
    is no root.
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
            f"{authority}: no certificate in this folder is named by its hash, so none would be "
            "trusted. Run `openssl rehash` on the folder, or give the path of a file"
        )


def _trust_stated(context: ssl.SSLContext, settings: Mapping[str, str], prefix: str) -> None:
    """Add the authorities that the keys under `prefix` name."""
    location = settings.get(f"{prefix}.ca.location")
    if location:
        _trust(context, None if location == PROBE else Path(location))
    store = settings.get(f"{prefix}.truststore.location")
    pem = settings.get(f"{prefix}.ca.pem")
    if store:
        password = settings.get(f"{prefix}.truststore.password", "")
        context.load_verify_locations(cadata=trusted_certificates(Path(store), password))
    elif pem:
        context.load_verify_locations(cadata=_as_lines(pem))


def _load_own_certificate(context: ssl.SSLContext, settings: Mapping[str, str]) -> None:
    """Load the key and certificate that the client shows for mutual TLS, if there are any."""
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
    # Python loads keys only from files. Nobody but its owner can enter this folder.
    with TemporaryDirectory() as folder:
        file = Path(folder, "key.pem")
        file.write_text(text)
        context.load_cert_chain(file, password=password)


def _pem_of(settings: Mapping[str, str], name: str) -> str:
    """The PEM of a key or a certificate, which the settings may give as text or as a file."""
    pem = settings.get(f"{name}.pem")
    if pem:
        return _as_lines(pem)
    location = settings.get(f"{name}.location")
    return Path(location).read_text("ascii", "ignore") + "\n" if location else ""


def _as_lines(text: str) -> str:
    """Restore the line breaks of PEM text, which a properties file has on one line."""
    lines = []
    for position, part in enumerate(text.replace("\\n", "\n").split("-----")):
        is_boundary = position % 2 == 1  # such as BEGIN CERTIFICATE
        if is_boundary:
            lines.append(f"-----{part}-----")
        else:
            lines.extend(part.split())
    return "".join(f"{line}\n" for line in lines)


@contextmanager
def _loading(source: str) -> Iterator[None]:
    """Turn a failure to load certificates or keys into an error for users."""
    try:
        yield
    except (OSError, ValueError, struct.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise BeliefstreamError(
            f"{source}: cannot load the TLS files: {cause}. "
            "Check that each *.location is a PEM file or a Java store, and their passwords"
        ) from None
