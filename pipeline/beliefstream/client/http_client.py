"""Feeds a running service over HTTP."""

import json
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Sequence
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.logs.log_entry import Vocabulary
from beliefstream.service.http.access import Access
from beliefstream.service.http.tls import trusting

_PATIENCE = 300.0


class ServiceClient:
    def __init__(
        self, url: str, model: str, token: str | None = None, authority: Path | None = None
    ) -> None:
        self._url = (url if "://" in url else f"http://{url}").rstrip("/")
        if urlsplit(self._url).scheme not in ("http", "https"):
            raise BeliefstreamError(
                f"{url} is not a service's address. Write it like http://127.0.0.1:6066"
            )
        self._name = model
        self._access = Access(token)
        self._tls = trusting(authority)
        self._model = f"/models/{quote(model, safe='')}"

    @property
    def address(self) -> str:
        """The URL, without any password in it."""
        parts = urlsplit(self._url)
        return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()

    def vocabulary(self) -> Vocabulary:
        return {node["name"]: node["states"] for node in self._json(self._model)["nodes"]}

    def network_file(self) -> str:
        return self._request(self._model).decode()

    def status(self) -> Any:
        return next(entry for entry in self._json("/models") if entry["name"] == self._name)

    def view(self) -> Any:
        return self._json(f"{self._model}/view")

    def wait_for_position(self, position: int) -> None:
        if not any(self.status()["position"] >= position for _ in _attempts()):
            raise BeliefstreamError(
                f"{self._url} has not reached position {position}. Check its log"
            )

    def metrics(self) -> str:
        return self._request("/metrics").decode()

    def send(self, payloads: Sequence[bytes]) -> None:
        """Return once the events are durable. A full backlog is waited out."""
        try:
            self._request(f"{self._model}/cases", b"\n".join(payloads))
        except _TooLarge:
            if len(payloads) == 1:
                raise
            self.send(payloads[: len(payloads) // 2])
            self.send(payloads[len(payloads) // 2 :])

    def put(self, network: bytes, **flags: bool) -> Any:
        query = "&".join(f"{flag}=true" for flag, is_set in flags.items() if is_set)
        return self._json(f"{self._model}?{query}", network, "PUT")

    def retire(self) -> Any:
        return self._json(self._model, None, "DELETE")

    def _json(self, path: str, body: bytes | None = None, method: str | None = None) -> Any:
        try:
            return json.loads(self._request(path, body, method))
        except ValueError:
            raise BeliefstreamError(
                f"{self._url} is not a beliefstream service. Check --url"
            ) from None

    def _request(self, path: str, body: bytes | None = None, method: str | None = None) -> bytes:
        request = urllib.request.Request(self._url + path, body, method=method)
        request.add_header("Content-Type", "application/json" if method else "application/x-ndjson")
        for name, value in self._access.headers.items():
            request.add_unredirected_header(name, value)
        for _ in _attempts():
            try:
                with urllib.request.urlopen(request, timeout=_PATIENCE, context=self._tls) as reply:
                    return bytes(reply.read())
            except urllib.error.HTTPError as error:
                problem = f"{self._url} answered {error.code}: {_reason(error)}"
                if error.code == 401:
                    problem = f"{self._url} needs its token. Set BELIEFSTREAM_TOKEN or --token-file to the service's"
                if error.code == 413:
                    raise _TooLarge(problem) from None
                # After any other failure a post may have been stored, and repeating it could count it twice.
                if error.code != (429 if body and not method else 503):
                    break
            except (OSError, HTTPException, ValueError) as error:
                cause = getattr(error, "reason", error)
                problem = (
                    f"no answer from {self._url}: {cause}. Check --url, and that `serve` is running"
                )
                if isinstance(cause, ssl.SSLCertVerificationError):
                    remedy = "Check the name in --url, or give its signer with --tls-ca"
                    problem = f"the certificate of {self._url} is not trusted: {cause.verify_message}. {remedy}"
                break
        raise BeliefstreamError(problem)


class _TooLarge(BeliefstreamError):
    pass


def _attempts() -> Iterator[None]:
    deadline = time.monotonic() + _PATIENCE
    pause = 0.02
    while time.monotonic() < deadline:
        yield
        time.sleep(pause := min(pause * 2, 1.0))


def _reason(error: urllib.error.HTTPError) -> str:
    try:
        return str(json.loads(error.read())["error"])
    except (ValueError, KeyError, TypeError):
        return f"{error.reason}. Check --url"
