"""Who may use the HTTP routes."""

import hmac
import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.files import read_secret
from beliefstream.service.http.tls import Tls

_TOKEN = re.compile(r"[!-~]{1,4096}")


@dataclass(frozen=True)
class Access:
    """The tokens and the TLS with which the routes are served.

    Without a `token` the service is for this machine alone, unless it is `open_to_all`. The
    `read_token` may read and diagnose, and change nothing.
    """

    token: str | None = field(default=None, repr=False)
    open_to_all: bool = False
    read_token: str | None = field(default=None, repr=False)
    tls: Tls | None = None

    def __post_init__(self) -> None:
        if self.read_token is not None and self.token in (None, self.read_token):
            raise BeliefstreamError(
                "the read-only token would hold no one back, as the main token is missing or the "
                "same. Set BELIEFSTREAM_TOKEN or --token-file to another one"
            )

    def may_use(self, host: str) -> bool:
        """Whether the service may be bound to this address, or called so from a web page."""
        return bool(self.token) or self.open_to_all or _is_loopback(host)

    def admits(self, authorization: str) -> bool:
        """Whether a caller with this `Authorization` header may do everything."""
        return self.token is None or _has_bearer_token(authorization, self.token)

    def admits_reader(self, authorization: str) -> bool:
        """Whether a caller with this `Authorization` header may read and diagnose."""
        return self.admits(authorization) or (
            self.read_token is not None and _has_bearer_token(authorization, self.read_token)
        )

    @property
    def headers(self) -> dict[str, str]:
        """The headers with which to call another worker."""
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}


def read_token(token: str | None, file: Path | None, flag: str = "--token") -> str | None:
    """The token in `file`, or else the one given, once checked. `flag` is for messages."""
    token = read_secret(file).strip() if file else token
    if token is not None and not _TOKEN.fullmatch(token):
        raise BeliefstreamError(
            f"{file or flag}: the token is empty, too long, or has spaces or letters outside "
            "ASCII. Make one with `openssl rand -hex 32`"
        )
    return token


def _has_bearer_token(authorization: str, token: str) -> bool:
    scheme, _, given = authorization.partition(" ")
    return (
        scheme.lower() == "bearer" and given.isascii() and hmac.compare_digest(given.strip(), token)
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:  # what any other name stands for can change
        return host.lower() == "localhost"
