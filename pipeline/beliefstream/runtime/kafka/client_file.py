"""Reads the client files that Kafka's providers hand out, for Java or for librdkafka. No message repeats a secret."""

import os
import re
import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path

from beliefstream.errors import BeliefstreamError, BeliefstreamWarning, listing, quoted, suggestion
from beliefstream.files import read_secret, read_text

_CHOICES = {
    "security.protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl.mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"),
}
# Each of these has a variable too. They are librdkafka's names, and Java's where it has none.
_KEYS = (
    *_CHOICES,
    *("sasl.username", "sasl.password"),
    *("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.key.password"),
    *("ssl.ca.pem", "ssl.certificate.pem", "ssl.key.pem", "ssl.endpoint.identification.algorithm"),
    *("ssl.truststore.location", "ssl.truststore.password", "ssl.keystore.location", "ssl.keystore.password"),
    *(f"sasl.oauthbearer.{it}" for it in ("token.endpoint.url", "client.id", "client.secret", "scope", "extensions")),
    "bootstrap.servers",
)
_ALIASES = {
    "metadata.broker.list": "bootstrap.servers",
    "sasl.mechanisms": "sasl.mechanism",
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
    "ssl.truststore.certificates": "ssl.ca.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.keystore.key": "ssl.key.pem",
}
_JAAS = "sasl.jaas.config"
_JAAS_KEYS = {
    "username": "sasl.username",
    "password": "sasl.password",
    "clientId": "sasl.oauthbearer.client.id",
    "clientSecret": "sasl.oauthbearer.client.secret",
    "scope": "sasl.oauthbearer.scope",
}
# What these say follows from the other keys, or from a store's first bytes.
_IMPLIED = ("ssl.truststore.type", "ssl.keystore.type", "sasl.oauthbearer.method", "sasl.login.callback.handler.class")
_REGISTRY_PREFIXES = ("schema.registry.", "basic.auth.")

_ENTRY = re.compile(r"([a-z][\w-]*(?:\.[\w-]+)+)(?:\s*[=:]\s*|\s+)(.*)|(acks|retries|debug)\s*[=:]\s*(.*)", re.DOTALL)
_JAAS_OPTION = re.compile(r"""([\w.]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;"']+))""")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}

# Where a setting stands, its key and its value.
_Setting = tuple[str, str, str]


def read_settings(file: Path | None, *, quietly: bool = False) -> dict[str, str]:
    """Under librdkafka's names. A variable overrules the file."""
    settings, ignored = {"security.protocol": "PLAINTEXT", "sasl.mechanism": "PLAIN"}, list[str]()
    for place, key, value in (*(_from_file(file, ignored) if file else ()), *_from_environment()):
        if key in _CHOICES and (value := value.upper()) not in _CHOICES[key]:
            raise BeliefstreamError(f"{place}: unknown {key}. {suggestion(value, _CHOICES[key])}")
        settings[key] = value
    if ignored and not quietly:
        message = f"{file}: ignoring {listing(ignored, most=30)}. Only addresses, TLS and logins are read from it"
        warnings.warn(message, BeliefstreamWarning, stacklevel=2)
    return settings


def _from_file(path: Path, ignored: list[str]) -> Iterator[_Setting]:
    if not (entries := list(_entries(path))):
        message = f"{path}: it holds no setting, so it asks for no TLS and no login. Check the path"
        warnings.warn(message, BeliefstreamWarning, stacklevel=2)
    # Only Java reads a backslash as an escape, and only its files have these keys.
    is_java = any(key == _JAAS or key.startswith(("ssl.truststore.", "ssl.keystore.type")) for _, key, _ in entries)
    for place, written, text in entries:
        key, value = _ALIASES.get(written, written), _unescaped(text) if is_java else text
        if key in _CHOICES or key.endswith((".servers", ".url")):  # a secret may hold anything
            value = re.sub(r"\s+#.*", "", value)
        if key == _JAAS:
            yield from ((place, *setting) for setting in _from_jaas(value, place, ignored))
        elif key in _KEYS or key.startswith(_REGISTRY_PREFIXES):
            yield place, key, str(path.parent / value) if key.endswith(".location") else value
        elif close := get_close_matches(key, _KEYS, n=1, cutoff=0.93):
            raise BeliefstreamError(f"{place}: unknown key {quoted(key)}. Did you mean {quoted(close[0])}?")
        elif key not in _IMPLIED:
            ignored.append(key)


def _entries(path: Path) -> Iterator[_Setting]:
    lines = enumerate(map(str.strip, read_text(path, 2**20).splitlines()), start=1)
    for number, line in lines:
        if not line or line.startswith(("#", "!")):
            continue
        while _goes_on(line):
            line = line[:-1] + next(lines, (0, ""))[1]
        place = f"{path}: line {number}"
        if not (match := _ENTRY.fullmatch(line)):  # not echoed, as the line may be a password
            raise BeliefstreamError(f"{place}: unknown key. Write it as key=value, like sasl.username=learner")
        yield place, match[1] or match[3], match[2] if match[1] else match[4]


def _goes_on(line: str) -> bool:
    """librdkafka has no long lines, and a password of its may end in a backslash."""
    return (len(line) - len(line.rstrip("\\"))) % 2 == 1 and not line.startswith(("sasl.password", "ssl.key.password"))


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda it: chr(int(it[1][1:], 16)) if len(it[1]) > 1 else _ESCAPED.get(it[1], it[1]), text)


def _from_jaas(text: str, place: str, ignored: list[str]) -> Iterator[tuple[str, str]]:
    if not re.match(r"[\w.]*(Plain|Scram|OAuthBearer)LoginModule\b", text):
        raise BeliefstreamError(f"{place}: this login module is not supported. Use PLAIN, SCRAM or OAUTHBEARER")
    extensions = []
    for name, *spellings in _JAAS_OPTION.findall(text):
        value = _unescaped("".join(spellings))
        if name in _JAAS_KEYS:
            yield _JAAS_KEYS[name], value
        elif name.startswith("extension_"):
            extensions.append(f"{name.removeprefix('extension_')}={value}")
        else:
            ignored.append(f"{name} in {_JAAS}")
    if extensions:
        yield "sasl.oauthbearer.extensions", ",".join(extensions)


def _from_environment() -> Iterator[_Setting]:
    for key in _KEYS:
        variable = "BELIEFSTREAM_KAFKA_" + key.upper().replace(".", "_")
        if value := os.environ.get(variable):
            yield variable, key, value
        elif key.endswith((".password", ".secret")) and (file := os.environ.get(f"{variable}_FILE")):
            yield f"{variable}_FILE", key, read_secret(file)
