"""Converts Java's trust and key stores to PEM text, which is all that Python's `ssl` reads."""

import ssl
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from beliefstream.common.errors import BeliefstreamError

_JKS_MAGIC = b"\xfe\xed\xfe\xed"
_TRUSTED_CERTIFICATE = 2


def trusted_certificates(path: Path, password: str) -> str:
    """The certificates of a trust store in JKS, PKCS12 or PEM, as PEM text."""
    data = path.read_bytes()
    if data.startswith(_JKS_MAGIC):
        return "".join(map(ssl.DER_cert_to_PEM_cert, _jks_certificates(data)))
    if b"-----BEGIN" in data:
        return data.decode("ascii", "ignore")
    serialization, (_, own, others) = _pkcs12(path, data, password)
    return _as_pem(serialization, [own, *others])


def key_and_chain(path: Path, store_password: str, key_password: str) -> str:
    """The key and the certificates of a store in PKCS12 or PEM, as PEM text.

    A key from PKCS12 is encrypted with `key_password`, since it has to be written to a file.
    """
    data = path.read_bytes()
    if data.startswith(_JKS_MAGIC):
        raise BeliefstreamError(
            f"{path}: the key in a JKS store cannot be read. Convert it: keytool -importkeystore "
            "-srckeystore OLD.jks -destkeystore NEW.p12 -deststoretype pkcs12"
        )
    if b"-----BEGIN" in data:
        return data.decode("ascii", "ignore")
    serialization, (key, own, others) = _pkcs12(path, data, store_password)
    if key is None:
        raise ValueError(f"{path} holds no key")
    if key_password:
        encryption = serialization.BestAvailableEncryption(key_password.encode())
    else:
        encryption = serialization.NoEncryption()
    key_pem: bytes = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption
    )
    return key_pem.decode() + _as_pem(serialization, [own, *others])


def _as_pem(serialization: Any, certificates: list[Any]) -> str:
    return "".join(
        certificate.public_bytes(serialization.Encoding.PEM).decode()
        for certificate in certificates
        if certificate
    )


def _pkcs12(path: Path, data: bytes, password: str) -> tuple[Any, Any]:
    """Cryptography's `serialization` module, and the store's key, certificate and chain."""
    try:
        from cryptography.hazmat.primitives import serialization
        from cryptography.hazmat.primitives.serialization.pkcs12 import load_key_and_certificates
    except ImportError:
        raise BeliefstreamError(
            f"{path}: a PKCS12 store needs an extra. Run: pip install 'beliefstream[pkcs12]'"
        ) from None
    return serialization, load_key_and_certificates(data, password.encode() or None)


def _jks_certificates(data: bytes) -> Iterator[bytes]:
    """The certificates of a JKS trust store, in DER. They are not encrypted.

    The header has a magic number, a version and a count. Each entry then has a tag, an alias, a
    date, a type and the certificate.
    """
    (count,) = struct.unpack_from(">I", data, 8)
    offset = 12
    for _ in range(count):
        tag, alias_length = struct.unpack_from(">IH", data, offset)
        if tag != _TRUSTED_CERTIFICATE:
            raise ValueError("the trust store holds a key")
        offset += 6 + alias_length + 8  # past the tag, the alias and the date
        (type_length,) = struct.unpack_from(">H", data, offset)
        offset += 2 + type_length
        (size,) = struct.unpack_from(">I", data, offset)
        offset += 4
        yield data[offset : offset + size]
        offset += size
