"""A TLS context from PEM files, PEM text, or Java's trust and key stores."""

import ssl
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from beliefstream.errors import BeliefstreamError

_JKS = b"\xfe\xed\xfe\xed"
_TRUSTED_CERTIFICATE = 2


def tls_context(settings: Mapping[str, str], source: str, for_web: bool = False) -> ssl.SSLContext:
    """`for_web` is for a token's endpoint, which the system's authorities may vouch for as well."""
    try:
        authorities = settings.get("ssl.ca.pem") and _as_lines(settings["ssl.ca.pem"])
        if store := settings.get("ssl.truststore.location"):
            authorities = _certificates(Path(store), settings.get("ssl.truststore.password", ""))
        context = ssl.create_default_context(cafile=settings.get("ssl.ca.location"), cadata=authorities or None)
        if for_web:
            context.load_default_certs()
        else:
            context.check_hostname = settings.get("ssl.endpoint.identification.algorithm", "https").lower() == "https"
            _load_own_certificate(context, settings)
    except (OSError, ValueError, struct.error) as error:
        raise BeliefstreamError(
            f"{source}: cannot load the TLS files: {getattr(error, 'strerror', None) or error}. "
            "Check that each ssl.*.location is a PEM file or a Java store, and their passwords"
        ) from None
    return context


def _load_own_certificate(context: ssl.SSLContext, settings: Mapping[str, str]) -> None:
    password = settings.get("ssl.key.password") or settings.get("ssl.keystore.password", "")
    if certificate := settings.get("ssl.certificate.location"):
        context.load_cert_chain(certificate, settings.get("ssl.key.location"), password)
        return
    text = _as_lines(settings.get("ssl.key.pem", "") + settings.get("ssl.certificate.pem", ""))
    if store := settings.get("ssl.keystore.location"):
        text = _key_and_chain(Path(store), settings.get("ssl.keystore.password", ""), password)
    if text:
        with TemporaryDirectory() as folder:  # only its owner can enter it. Python loads keys from files alone
            (file := Path(folder, "key.pem")).write_text(text)
            context.load_cert_chain(file, password=password)


def _as_lines(text: str) -> str:
    """A properties file has PEM on one line."""
    parts = text.replace("\\n", "\n").split("-----")
    return "".join(
        f"-----{it}-----\n" if at % 2 else "".join(f"{word}\n" for word in it.split()) for at, it in enumerate(parts)
    )


def _certificates(path: Path, password: str) -> str:
    if (data := path.read_bytes()).startswith(_JKS):
        return "".join(map(ssl.DER_cert_to_PEM_cert, _jks_certificates(data)))
    if b"-----BEGIN" in data:
        return data.decode("ascii", "ignore")
    formats, (_, own, others) = _pkcs12(path, data, password)
    return "".join(it.public_bytes(formats.Encoding.PEM).decode() for it in (own, *others) if it)


def _key_and_chain(path: Path, store_password: str, key_password: str) -> str:
    if (data := path.read_bytes()).startswith(_JKS):
        raise BeliefstreamError(
            f"{path}: the key in a JKS store cannot be read. Convert it: keytool -importkeystore "
            "-srckeystore OLD.jks -destkeystore NEW.p12 -deststoretype pkcs12"
        )
    if b"-----BEGIN" in data:
        return data.decode("ascii", "ignore")
    formats, (key, own, others) = _pkcs12(path, data, store_password)
    if key is None:
        raise ValueError(f"{path} holds no key")
    locked = formats.BestAvailableEncryption(key_password.encode()) if key_password else formats.NoEncryption()
    parts = [key.private_bytes(formats.Encoding.PEM, formats.PrivateFormat.PKCS8, locked)]
    return b"".join(parts + [it.public_bytes(formats.Encoding.PEM) for it in (own, *others) if it]).decode()


def _pkcs12(path: Path, data: bytes, password: str) -> tuple[Any, Any]:
    try:
        from cryptography.hazmat.primitives import serialization
        from cryptography.hazmat.primitives.serialization.pkcs12 import load_key_and_certificates
    except ImportError:
        raise BeliefstreamError(
            f"{path}: a PKCS12 store needs an extra. Run: pip install 'beliefstream[pkcs12]'"
        ) from None
    return serialization, load_key_and_certificates(data, password.encode() or None)


def _jks_certificates(data: bytes) -> Iterator[bytes]:
    """A trust store has no secrets: after a header, each certificate has an alias, a date, a type and bytes."""
    (count,), at = struct.unpack_from(">I", data, 8), 12
    for _ in range(count):
        tag, alias = struct.unpack_from(">IH", data, at)
        if tag != _TRUSTED_CERTIFICATE:
            raise ValueError("the trust store holds a key")
        at += 6 + alias + 8
        at += 2 + struct.unpack_from(">H", data, at)[0]
        (size,) = struct.unpack_from(">I", data, at)
        yield data[at + 4 : (at := at + 4 + size)]
