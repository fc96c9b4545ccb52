"""TLS and SASL settings, from a file and from the environment. No message repeats a secret."""

import os
import re
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from beliefstream.errors import BeliefstreamError, quoted, suggestion
from beliefstream.files import read_secret, read_text

_CHOICES = {
    "security.protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl.mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"),
}
_KEYS = (
    *_CHOICES,
    *("sasl.username", "sasl.password"),
    *("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.key.password"),
)

# Where a setting stands, its key and its value.
_Setting = tuple[str, str, str]


def read_security(file: Path | None) -> dict[str, Any]:
    """aiokafka's arguments. A variable overrules the file."""
    settings = {"security.protocol": "PLAINTEXT", "sasl.mechanism": "PLAIN"}
    for place, key, value in (*(_from_file(file) if file else ()), *_from_environment()):
        if key in _CHOICES and (value := value.upper()) not in _CHOICES[key]:
            raise BeliefstreamError(f"{place}: unknown {key}. {suggestion(value, _CHOICES[key])}")
        settings[key] = value

    source, protocol = str(file or "the BELIEFSTREAM_KAFKA_ variables"), settings["security.protocol"]
    security: dict[str, Any] = {"security_protocol": protocol}
    for part, prefixes in (("SASL", ("sasl.username", "sasl.password")), ("SSL", ("ssl.",))):
        if part not in protocol and any(key.startswith(prefixes) for key in settings):
            raise BeliefstreamError(f"{source}: {part} is set up but not in security.protocol. Add it there")
    if "SASL" in protocol:
        if not {"sasl.username", "sasl.password"} <= settings.keys():
            raise BeliefstreamError(f"{source}: {protocol} needs sasl.username and sasl.password. Add them")
        security["sasl_mechanism"] = settings["sasl.mechanism"]
        security["sasl_plain_username"] = settings["sasl.username"]
        security["sasl_plain_password"] = settings["sasl.password"]
    if "SSL" in protocol:
        security["ssl_context"] = _tls_context(settings, source)
    return security


def _from_file(path: Path) -> Iterator[_Setting]:
    for number, line in enumerate(read_text(path, 2**20).splitlines(), start=1):
        key, equals, value = (part.strip() for part in line.partition("="))
        if not key or key.startswith("#"):
            continue
        place = f"{path}: line {number}"
        if not equals:  # not echoed, as the line may be a password
            raise BeliefstreamError(f"{place} has no `=`. Write it as key=value")
        if key not in _KEYS:
            shown = f" {quoted(key)}" if re.fullmatch(r"[a-z]+(\.[a-z]+)+", key) else ""
            raise BeliefstreamError(f"{place}: unknown key{shown}. {suggestion(key, _KEYS)}")
        yield place, key, str(path.parent / value) if key.endswith(".location") else value


def _from_environment() -> Iterator[_Setting]:
    for key in _KEYS:
        variable = "BELIEFSTREAM_KAFKA_" + key.upper().replace(".", "_")
        if value := os.environ.get(variable):
            yield variable, key, value
        elif key.endswith(".password") and (file := os.environ.get(f"{variable}_FILE")):
            yield f"{variable}_FILE", key, read_secret(file)


def _tls_context(settings: dict[str, str], source: str) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.get("ssl.ca.location"))
        if certificate := settings.get("ssl.certificate.location"):
            context.load_cert_chain(certificate, settings.get("ssl.key.location"), settings.get("ssl.key.password", ""))
    except OSError as error:
        raise BeliefstreamError(
            f"{source}: cannot load the TLS files: {error.strerror}. "
            "Check that each ssl.*.location is a PEM file, and ssl.key.password"
        ) from None
    return context
