"""Who may use the HTTP routes."""

import hmac
import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path

from beliefstream.errors import BeliefstreamError
from beliefstream.files import read_secret

_TOKEN = re.compile(r"[!-~]{1,4096}")


@dataclass(frozen=True)
class Access:
    """Without a `token` the service is for this machine alone, unless it is `open_to_all`."""

    token: str | None = field(default=None, repr=False)
    open_to_all: bool = False

    def may_use(self, host: str) -> bool:
        """Whether the service may be bound to this address, or be called by this name from a web page."""
        return bool(self.token) or self.open_to_all or _is_loopback(host)

    def admits(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        if self.token is None:
            return True
        return scheme.lower() == "bearer" and given.isascii() and hmac.compare_digest(given.strip(), self.token)

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}


def read_token(token: str | None, file: Path | None) -> str | None:
    token = read_secret(file).strip() if file else token
    if token is not None and not _TOKEN.fullmatch(token):
        raise BeliefstreamError(
            f"{file or '--token'}: the token is empty, too long, or has spaces or letters outside ASCII. "
            "Make one with `openssl rand -hex 32`"
        )
    return token


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:  # what any other name stands for can change
        return host.lower() == "localhost"
