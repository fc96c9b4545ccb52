"""Reads the client files that Kafka's providers hand out, for Java or for librdkafka.

No message repeats a secret.
"""

import os
import re
import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path

from beliefstream.common.client_tls import PROBE, TLS_KEYS
from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    listing,
    quoted,
    suggestion,
)
from beliefstream.common.files import read_secret
from beliefstream.io.mappings import registry_settings
from beliefstream.service.kafka.connection.properties import Setting, read_properties, unescaped

HOST_NAME_CHECK = "ssl.endpoint.identification.algorithm"

_REQUEST_TIMEOUT = "request.timeout.ms"
_LONGEST_TIMEOUT = 2**31 - 1  # what Kafka's protocol can carry
_DEFAULTS = {"security.protocol": "PLAINTEXT", "sasl.mechanism": "PLAIN"}
_CHOICES = {
    "security.protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl.mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"),
    HOST_NAME_CHECK: ("HTTPS", "NONE"),
}
# The keys that are read, by librdkafka's names, or Java's where it has none. Each can also be set
# by an environment variable.
_KEYS = (
    *_CHOICES,
    *TLS_KEYS,
    "sasl.username",
    "sasl.password",
    "sasl.oauthbearer.token.endpoint.url",
    "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.secret",
    "sasl.oauthbearer.scope",
    "sasl.oauthbearer.extensions",
    "https.ca.location",
    "https.ca.pem",
    "bootstrap.servers",
    _REQUEST_TIMEOUT,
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
# `name=value`, with the value in double quotes, in single quotes or bare.
_JAAS_OPTION = re.compile(
    r"""([\w.]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;"']+))"""
)
# What these say follows from the other keys, or from a store's first bytes.
_IMPLIED = (
    "ssl.truststore.type",
    "ssl.keystore.type",
    "sasl.oauthbearer.method",
    "sasl.login.callback.handler.class",
)
# Only Java's files have keys that start so.
_JAVA_ONLY = (_JAAS, "ssl.truststore.", "ssl.keystore.type")


def read_settings(file: Path | None, *, quietly: bool = False) -> dict[str, str]:
    """The settings of a client file and of the environment, under librdkafka's names.

    A variable overrules the file. Unless this runs `quietly`, it warns of the keys that it ignores.
    """
    ignored: list[str] = []
    from_file = list(_from_file(file, ignored)) if file else []
    stated = {setting.key: setting for setting in (*from_file, *_from_environment())}
    protocol = stated.get("security.protocol")
    if protocol is None or "SASL" not in protocol.value.upper():
        # The mechanism then has no effect, and both clients list GSSAPI as its default.
        stated.pop("sasl.mechanism", None)
    settings = dict(_DEFAULTS)
    for key, setting in stated.items():
        value = _checked(setting)
        if value:
            settings[key] = value
    if ignored and not quietly:
        keys = listing(ignored, most=30)
        message = (
            f"{file}: ignoring {keys}. Only addresses, TLS, logins and the request timeout are read"
        )
        warnings.warn(message, BeliefstreamWarning, stacklevel=2)
    return settings


def _checked(setting: Setting) -> str:
    """Validate a setting and return its value.

    An empty value leaves the key unset, as in providers' templates, unless the key has choices.
    """
    place, key, value = setting
    if key == _REQUEST_TIMEOUT and value and not _is_timeout(value):
        raise BeliefstreamError(
            f"{place}: {key} is {quoted(value)}. Give a whole number of milliseconds, like 30000"
        )
    if key not in _CHOICES:
        return value
    if key == HOST_NAME_CHECK and not value:  # Java's way to say none
        return "NONE"
    if value.upper() not in _CHOICES[key]:
        raise BeliefstreamError(
            f"{place}: unknown {key}. {suggestion(value.upper(), _CHOICES[key])}"
        )
    return value.upper()


def _is_timeout(text: str) -> bool:
    return re.fullmatch(r"[0-9]{1,10}", text) is not None and 0 < int(text) <= _LONGEST_TIMEOUT


def _from_file(path: Path, ignored: list[str]) -> Iterator[Setting]:
    """Yield the settings of a file, and add the keys that are not used to `ignored`."""
    entries = list(read_properties(path))
    if not entries:
        message = f"{path}: it holds no setting, so it asks for no TLS and no login. Check the path"
        warnings.warn(message, BeliefstreamWarning, stacklevel=2)
    is_java = any(_without_namespace(entry.key).startswith(_JAVA_ONLY) for entry in entries)
    for place, written, text in entries:
        key = _usual_name(written)
        value = _value(key, text, is_java, path.parent)
        if key == _JAAS:
            yield from _from_jaas(value, place, ignored)
        elif _without_namespace(key) in _IMPLIED:
            continue
        elif key in _KEYS or key.startswith(registry_settings.PREFIXES):
            yield Setting(place, key, value)
        else:
            close = get_close_matches(key, _KEYS, n=1, cutoff=0.93)
            if close:
                raise BeliefstreamError(
                    f"{place}: unknown key {quoted(key)}. Did you mean {quoted(close[0])}?"
                )
            ignored.append(key)


def _without_namespace(key: str) -> str:
    return key.removeprefix(registry_settings.NAMESPACE)


def _usual_name(key: str) -> str:
    """The name that a key is an alias of. The registry's keys have the brokers' aliases."""
    name = _without_namespace(key)
    return key.removesuffix(name) + _ALIASES.get(name, name)


def _value(key: str, text: str, is_java: bool, folder: Path) -> str:
    if key in _CHOICES or key.endswith((".servers", ".url", ".source", ".ms")):
        # Unlike a secret, these hold no comment sign and no backslash of their own.
        return unescaped(re.sub(r"\s+#.*", "", text))
    value = unescaped(text) if is_java else text  # librdkafka has no escapes
    if key.endswith(".location") and value not in ("", PROBE):
        return str(folder / value)
    return value


def _from_jaas(text: str, place: str, ignored: list[str]) -> Iterator[Setting]:
    """Yield the settings in Java's `sasl.jaas.config`."""
    if text and not re.match(r"[\w.]*(Plain|Scram|OAuthBearer)LoginModule\b", text):
        raise BeliefstreamError(
            f"{place}: this login module is not supported. Use PLAIN, SCRAM or OAUTHBEARER"
        )
    extensions = []
    for name, *spellings in _JAAS_OPTION.findall(text):
        value = unescaped("".join(spellings))
        if name in _JAAS_KEYS:
            yield Setting(place, _JAAS_KEYS[name], value)
        elif name.startswith("extension_"):
            extensions.append(f"{name.removeprefix('extension_')}={value}")
        else:
            ignored.append(f"{name} in {_JAAS}")
    if extensions:
        yield Setting(place, "sasl.oauthbearer.extensions", ",".join(extensions))


def _from_environment() -> Iterator[Setting]:
    for key in _KEYS:
        variable = "BELIEFSTREAM_KAFKA_" + key.upper().replace(".", "_")
        value = os.environ.get(variable)
        if value:
            yield Setting(variable, key, value)
        elif key.endswith((".password", ".secret")):
            file = os.environ.get(f"{variable}_FILE")
            if file:
                yield Setting(f"{variable}_FILE", key, read_secret(file))
