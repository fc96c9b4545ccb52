"""A client for one model of a running service, over HTTP."""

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

# The seconds for which a request waits for its answer, and for which a busy service is retried.
_PATIENCE = 300.0


class ServiceClient:
    """Calls the routes of one `model` of the service at `url`.

    `authority` is a PEM file with the signer of the service's certificate. A failure is raised as a
    `BeliefstreamError`.
    """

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
        self._model_path = f"/models/{quote(model, safe='')}"

    @property
    def address(self) -> str:
        """The URL, without any password in it."""
        parts = urlsplit(self._url)
        return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()

    def vocabulary(self) -> Vocabulary:
        """The states of each of the model's nodes."""
        return {node["name"]: node["states"] for node in self._json(self._model_path)["nodes"]}

    def network_file(self) -> str:
        """The model as it has learned so far, as the text of a network file in JSON."""
        return self._request(self._model_path).decode()

    def status(self) -> Any:
        """The model's entry in the service's list of models."""
        return next(entry for entry in self._json("/models") if entry["name"] == self._name)

    def view(self) -> Any:
        """The data that the live page shows of the model."""
        return self._json(f"{self._model_path}/view")

    def wait_for_position(self, position: int) -> None:
        """Wait until the model has processed its log up to `position`."""
        if not any(self.status()["position"] >= position for _ in _attempts()):
            raise BeliefstreamError(
                f"{self._url} has not reached position {position}. Check its log"
            )

    def metrics(self) -> str:
        """The service's metrics, in Prometheus's text format."""
        return self._request("/metrics").decode()

    def send(self, payloads: Sequence[bytes]) -> None:
        """Post events, and return once they are stored.

        It waits while the backlog is full, and halves a post that is too large.
        """
        try:
            self._request(f"{self._model_path}/cases", b"\n".join(payloads))
        except _TooLarge:
            if len(payloads) == 1:
                raise
            middle = len(payloads) // 2
            self.send(payloads[:middle])
            self.send(payloads[middle:])

    def put(self, network: bytes, **flags: bool) -> Any:
        """Add the model or replace its network. The `flags` that are true go in the query."""
        query = "&".join(f"{flag}=true" for flag, is_set in flags.items() if is_set)
        return self._json(f"{self._model_path}?{query}", network, "PUT")

    def retire(self) -> Any:
        """Take the model out of service."""
        return self._json(self._model_path, None, "DELETE")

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
        # A post is repeated only if the backlog was full. After any other failure it may have been
        # stored, and could then count twice.
        is_post = bool(body) and not method
        status_to_retry = 429 if is_post else 503
        for _ in _attempts():
            try:
                with urllib.request.urlopen(request, timeout=_PATIENCE, context=self._tls) as reply:
                    return bytes(reply.read())
            except urllib.error.HTTPError as error:
                problem = self._describe_refusal(error)
                if error.code == 413:
                    raise _TooLarge(problem) from None
                if error.code != status_to_retry:
                    break
            except (OSError, HTTPException, ValueError) as error:
                problem = self._describe_no_answer(error)
                break
        raise BeliefstreamError(problem)

    def _describe_refusal(self, error: urllib.error.HTTPError) -> str:
        reason = _reason(error)
        if error.code == 401:
            return (
                f"{self._url} needs its token. "
                "Set BELIEFSTREAM_TOKEN or --token-file to the service's"
            )
        return f"{self._url} answered {error.code}: {reason}"

    def _describe_no_answer(self, error: Exception) -> str:
        cause = getattr(error, "reason", error)
        if isinstance(cause, ssl.SSLCertVerificationError):
            return (
                f"the certificate of {self._url} is not trusted: {cause.verify_message}. "
                "Check the name in --url, or give its signer with --tls-ca"
            )
        return f"no answer from {self._url}: {cause}. Check --url, and that `serve` is running"


class _TooLarge(BeliefstreamError):
    pass


def _attempts() -> Iterator[None]:
    """Yield once for each attempt, with growing pauses between, until the time is up."""
    deadline = time.monotonic() + _PATIENCE
    pause = 0.02
    while time.monotonic() < deadline:
        yield
        pause = min(pause * 2, 1.0)
        time.sleep(pause)


def _reason(error: urllib.error.HTTPError) -> str:
    try:
        return str(json.loads(error.read())["error"])
    except (ValueError, KeyError, TypeError):
        return f"{error.reason}. Check --url"
