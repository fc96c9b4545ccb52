"""Java's trust and key stores as PEM text, which is all that Python's `ssl` reads."""

import ssl
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from beliefstream.common.errors import BeliefstreamError

_JKS = b"\xfe\xed\xfe\xed"
_TRUSTED_CERTIFICATE = 2


def trusted_certificates(path: Path, password: str) -> str:
    """Those of a store in JKS, PKCS12 or PEM."""
    data = path.read_bytes()
    if data.startswith(_JKS):
        return "".join(map(ssl.DER_cert_to_PEM_cert, _jks_certificates(data)))
    if b"-----BEGIN" in data:
        return data.decode("ascii", "ignore")
    formats, (_, own, others) = _pkcs12(path, data, password)
    return "".join(it.public_bytes(formats.Encoding.PEM).decode() for it in (own, *others) if it)


def key_and_chain(path: Path, store_password: str, key_password: str) -> str:
    """The key of a store in PKCS12 or PEM, locked with `key_password`, and its certificates."""
    data = path.read_bytes()
    if data.startswith(_JKS):
        raise BeliefstreamError(
            f"{path}: the key in a JKS store cannot be read. Convert it: keytool -importkeystore "
            "-srckeystore OLD.jks -destkeystore NEW.p12 -deststoretype pkcs12"
        )
    if b"-----BEGIN" in data:
        return data.decode("ascii", "ignore")
    formats, (key, own, others) = _pkcs12(path, data, store_password)
    if key is None:
        raise ValueError(f"{path} holds no key")
    locked = (
        formats.BestAvailableEncryption(key_password.encode())
        if key_password
        else formats.NoEncryption()
    )
    parts = [key.private_bytes(formats.Encoding.PEM, formats.PrivateFormat.PKCS8, locked)]
    return b"".join(
        parts + [it.public_bytes(formats.Encoding.PEM) for it in (own, *others) if it]
    ).decode()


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
    (count,) = struct.unpack_from(">I", data, 8)
    at = 12
    for _ in range(count):
        tag, alias = struct.unpack_from(">IH", data, at)
        if tag != _TRUSTED_CERTIFICATE:
            raise ValueError("the trust store holds a key")
        at += 6 + alias + 8
        at += 2 + struct.unpack_from(">H", data, at)[0]
        (size,) = struct.unpack_from(">I", data, at)
        yield data[at + 4 : (at := at + 4 + size)]
