"""What a Kafka client's file says about the schema registry."""

import ssl
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from beliefstream.common.client_tls import TLS_KEYS, tls_context
from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    listing,
    quoted,
    suggestion,
)

#: A key for the brokers, with this prefix, is the registry's key of the same meaning.
NAMESPACE = "schema.registry."
#: The keys that concern the registry start with one of these.
PREFIXES = (NAMESPACE, "basic.auth.", "bearer.auth.")

_USER_INFO = "basic.auth.user.info"
_SOURCE = "basic.auth.credentials.source"
_SOURCES = ("URL", "USER_INFO", "SASL_INHERIT")
_KEYS = ("url", _USER_INFO, _SOURCE, *TLS_KEYS)


class RegistryAccess(NamedTuple):
    """How to reach a registry. `user_info` is `user:password`."""

    url: str
    user_info: str | None
    tls: ssl.SSLContext


def registry_access(settings: Mapping[str, str], url: str | None) -> RegistryAccess | None:
    """Read how to reach the registry from a client's settings, and warn of keys without effect.

    `url` overrides the URL in the settings. The result is None if neither gives one.
    """
    stated = {key: value for key, value in settings.items() if key.startswith(PREFIXES) and value}
    ignored = [key for key in stated if key.removeprefix(NAMESPACE) not in _KEYS]
    if ignored:
        warnings.warn(
            f"--kafka-config: ignoring {listing(ignored, most=30)}. "
            "Only the schema registry's URL, TLS and password are read",
            BeliefstreamWarning,
            stacklevel=2,
        )
    own = {key.removeprefix(NAMESPACE): value for key, value in stated.items()}
    url = url or own.get("url")
    if not url:
        return None
    return RegistryAccess(
        url=url,
        user_info=_user_info(own, for_brokers=settings),
        tls=tls_context(own, f"the keys {NAMESPACE}ssl.*"),
    )


def _user_info(own: Mapping[str, str], for_brokers: Mapping[str, str]) -> str | None:
    source = own.get(_SOURCE, "USER_INFO").upper()
    if source not in _SOURCES:
        warnings.warn(
            f"ignoring {_SOURCE}, as {quoted(source)} is not supported. "
            f"{suggestion(source, _SOURCES)}",
            BeliefstreamWarning,
            stacklevel=2,
        )
    if source != "SASL_INHERIT":
        return own.get(_USER_INFO)
    if not for_brokers.keys() >= {"sasl.username", "sasl.password"}:
        raise BeliefstreamError(
            f"{_SOURCE} is SASL_INHERIT, but the brokers have no user and password to inherit. "
            f"Add sasl.username and sasl.password, or choose USER_INFO and give {_USER_INFO}"
        )
    return f"{for_brokers['sasl.username']}:{for_brokers['sasl.password']}"
