"""Tokens for OAUTHBEARER, by OAuth 2's grant of client credentials."""

import ssl
import time
from base64 import b64encode
from urllib.parse import urlsplit

import aiohttp
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError

from beliefstream.common.errors import BeliefstreamError, quoted

_TIMEOUT = aiohttp.ClientTimeout(total=8)
# A token is used for this fraction of its life, which comes to a minute if its life is not stated.
_USED_FRACTION = 0.8
_UNSTATED_LIFE = 75.0
_REFUSED = (400, 401, 403, 404)


class ClientCredentials(AbstractTokenProvider):  # type: ignore[misc]
    """Fetches a token from an endpoint, and keeps it for new connections until it nears its end.

    Faust's connections ask from another thread, so nothing here may belong to an event loop.
    """

    def __init__(
        self, url: str, client: str, secret: str, scope: str, extensions: str, tls: ssl.SSLContext
    ) -> None:
        if urlsplit(url).scheme not in ("http", "https"):
            raise BeliefstreamError(
                "sasl.oauthbearer.token.endpoint.url is no web address. Start it with https://"
            )
        self._url = url
        self._client = client
        self._secret = secret
        self._tls = tls
        self._form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._extensions: dict[str, str] = {}
        for extension in extensions.split(","):
            key, _, value = extension.partition("=")
            if value:
                self._extensions[key.strip()] = value.strip()
        self._token = ""
        self._good_until = 0.0

    def extensions(self) -> dict[str, str]:
        return self._extensions

    async def token(self) -> str:
        if time.monotonic() >= self._good_until:
            self._token, life = await self._fetch()
            self._good_until = time.monotonic() + _USED_FRACTION * life
        return self._token

    async def _fetch(self) -> tuple[str, float]:
        """A new token, and its life in seconds."""
        where = f"the token endpoint at {urlsplit(self._url).hostname}"
        credentials = b64encode(f"{self._client}:{self._secret}".encode()).decode()
        login = {"Authorization": f"Basic {credentials}"}
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT, headers=login) as session,
                session.post(
                    self._url, data=self._form, ssl=self._tls, allow_redirects=False
                ) as reply,
            ):
                if reply.status in _REFUSED:
                    raise BeliefstreamError(
                        f"{where} refused the client {quoted(self._client)} with status "
                        f"{reply.status}. Check its address, and the client's id, secret and scope"
                    )
                reply.raise_for_status()
                answer = await reply.json(content_type=None)
            return str(answer["access_token"]), float(answer.get("expires_in") or _UNSTATED_LIFE)
        except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError) as error:
            # As a broker's outage, so that a running worker waits it out.
            raise KafkaConnectionError(f"{where} gave no token ({type(error).__name__})") from None
