"""Turns a client file's settings into aiokafka's arguments for TLS and SASL.

No message repeats a secret.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from beliefstream.common.client_tls import tls_context, token_endpoint_context
from beliefstream.common.errors import BeliefstreamError
from beliefstream.service.kafka.connection.client_file import HOST_NAME_CHECK
from beliefstream.service.kafka.connection.oauth import ClientCredentials

_OAUTH = "sasl.oauthbearer."


def security_of(settings: Mapping[str, str], file: Path | None) -> dict[str, Any]:
    """aiokafka's arguments for these settings. `file` is where they were read, for messages."""
    source = str(file or "the BELIEFSTREAM_KAFKA_ variables")
    protocol = settings["security.protocol"]
    security: dict[str, Any] = {"security_protocol": protocol}
    for layer, prefixes in (
        ("SASL", ("sasl.username", "sasl.password", _OAUTH)),
        ("SSL", ("ssl.ca", "ssl.ce", "ssl.key", "ssl.tr")),
    ):
        if layer not in protocol and any(key.startswith(prefixes) for key in settings):
            raise BeliefstreamError(
                f"{source}: {layer} is set up but not in security.protocol. Add it there"
            )
    if "SASL" in protocol:
        security |= {"sasl_mechanism": settings["sasl.mechanism"], **_login(settings, source)}
    if "SSL" in protocol:
        context = tls_context(settings, source)
        context.check_hostname = settings.get(HOST_NAME_CHECK) != "NONE"
        security["ssl_context"] = context
    return security


def _login(settings: Mapping[str, str], source: str) -> dict[str, Any]:
    def required(*keys: str) -> list[str]:
        if not settings.keys() >= set(keys):
            way = f"{settings['security.protocol']} with {settings['sasl.mechanism']}"
            raise BeliefstreamError(
                f"{source}: {way} needs {' and '.join(keys)}, or sasl.jaas.config. Add them"
            )
        return [settings[key] for key in keys]

    if settings["sasl.mechanism"] != "OAUTHBEARER":
        name, password = required("sasl.username", "sasl.password")
        return {"sasl_plain_username": name, "sasl_plain_password": password}
    url, client, secret = required(
        _OAUTH + "token.endpoint.url", _OAUTH + "client.id", _OAUTH + "client.secret"
    )
    provider = ClientCredentials(
        url=url,
        client=client,
        secret=secret,
        scope=settings.get(_OAUTH + "scope", ""),
        extensions=settings.get(_OAUTH + "extensions", ""),
        tls=token_endpoint_context(settings, source),
    )
    return {"sasl_oauth_token_provider": provider}
