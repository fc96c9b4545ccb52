"""Fetches schemas from a registry that speaks Confluent's REST API. It only reads."""

import base64
import http.client
import re
import ssl
import urllib.error
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote, unquote, urlencode, urlsplit

import orjson
from pydantic import BaseModel, Field, ValidationError

from beliefstream.common.client_tls import client_context
from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.io.mappings.outcomes import RecordError, RegistryError
from beliefstream.io.mappings.registry_settings import registry_access

_TIMEOUT = 5.0
_LARGEST_ANSWER = 8 * 2**20
_MOST_REFERENCES = 200
_NOT_FOUND = (400, 404, 422)
# A subject outside the default context is written like `:.plant:visits-value`.
_CONTEXT = re.compile(r":\.[^:]*:")


class Schema(NamedTuple):
    """A schema as a registry gives it. `kind` is AVRO, JSON or PROTOBUF.

    `references` holds the text of every schema that it depends on, by name. Each comes after its
    own dependencies.
    """

    kind: str
    text: str
    references: dict[str, str]


class _Reference(BaseModel):
    name: str
    subject: str
    version: int | str


class _Answer(BaseModel):
    """The body of the registry's reply about one schema."""

    text: str = Field(alias="schema")
    kind: str | None = Field(default=None, alias="schemaType")
    references: list[_Reference] | None = None
    subject: str | None = None


class RegistryClient:
    """Fetches schemas over HTTP, and caches nothing.

    `url` may be several URLs with commas between them, which are tried in turn. `user_info` is
    `user:password`, and may stand in the URL instead.
    """

    def __init__(
        self, url: str, user_info: str | None = None, tls: ssl.SSLContext | None = None
    ) -> None:
        addresses = [_split_credentials(part.strip()) for part in url.split(",")]
        self._addresses = [(address, user_info or in_url) for address, in_url in addresses]
        self._tls = tls or client_context()

    @classmethod
    def from_settings(
        cls, settings: Mapping[str, str], url: str | None = None
    ) -> "RegistryClient | None":
        """Make a client from a Kafka client's settings, or give None if they name no registry.

        `url` overrides the URL in the settings.
        """
        access = registry_access(settings, url)
        return cls(access.url, access.user_info, access.tls) if access else None

    def schema(self, identity: int | str, subject: str | None = None) -> Schema:
        """Fetch a schema by its id or its GUID, with all its references.

        Each context of a registry has its own ids, and `subject` tells which context is meant. It
        raises `RecordError` if there is no such schema, and `RegistryError` if the registry fails.
        """
        collection = "ids" if isinstance(identity, int) else "guids"
        path = f"/schemas/{collection}/{identity}"
        answer = None
        if subject:
            with suppress(RecordError):  # the producer may name its subjects in another way
                answer = self._usable_answer(path, {"subject": subject})
        if answer is None:
            answer = self._usable_answer(path, {})
        references: dict[str, str] = {}
        self._add_references(answer, references, seen=set())
        return Schema(answer.kind or "AVRO", answer.text, references)

    def _add_references(self, answer: _Answer, found: dict[str, str], seen: set[str]) -> None:
        if answer.kind == "JSON":  # JSON is read with no schema
            return
        for reference in answer.references or ():
            if reference.name in seen:
                continue
            seen.add(reference.name)
            if len(seen) > _MOST_REFERENCES:
                raise RecordError(
                    f"the record's schema refers to more than {_MOST_REFERENCES} others. "
                    "Simplify it",
                    "unknown_schema",
                )
            subject = quote(_in_context_of(answer.subject, reference.subject), safe="")
            version = quote(str(reference.version), safe="")
            path = f"/subjects/{subject}/versions/{version}"
            referenced = self._usable_answer(path, {"deleted": "true"})
            self._add_references(referenced, found, seen)
            found[reference.name] = referenced.text

    def _usable_answer(self, path: str, query: dict[str, str]) -> _Answer:
        """Fetch a schema. For Protobuf, fetch it again as a descriptor if the registry offers that.

        The text that Confluent's registry makes of a descriptor with a `map` does not compile. The
        first request cannot ask for that format, as older registries then fail on other types.
        """
        answer = self._answer(f"{path}?{urlencode(query)}" if query else path)
        if answer.kind == "PROTOBUF":
            with suppress(RecordError):
                return self._answer(f"{path}?{urlencode(query | {'format': 'serialized'})}")
        return answer

    def _answer(self, path: str) -> _Answer:
        """Ask each address in turn. If all fail, raise the error of the first."""
        failures = []
        for address, user_info in self._addresses:
            try:
                return self._answer_at(address, user_info, path)
            except RegistryError as error:
                failures.append(error)
        raise failures[0]

    def _answer_at(self, address: str, user_info: str | None, path: str) -> _Answer:
        body = self._get(address, user_info, path)
        if body is not None:
            with suppress(ValidationError):
                return _Answer.model_validate_json(body)
        # A wrong URL finds nothing either, and must not make dead letters of good records. So the
        # record is blamed only if the address answers another question as a registry would.
        elif _is_list(self._get(address, user_info, "/schemas/types")):
            resource = path.partition("?")[0].removeprefix("/")
            raise RecordError(
                f"the registry has no {resource}. Check that the producer uses the same registry",
                "unknown_schema",
            )
        raise RegistryError(
            f"{address} does not answer like a schema registry. Check the URL and its path"
        )

    def _get(self, address: str, user_info: str | None, path: str) -> bytes | None:
        """The body of the reply to a GET, or None if nothing is found there."""
        request = urllib.request.Request(address + path)
        request.add_header("Accept", "application/vnd.schemaregistry.v1+json, application/json")
        if user_info:
            credentials = base64.b64encode(user_info.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {credentials}")
        try:
            with urllib.request.urlopen(request, timeout=_TIMEOUT, context=self._tls) as response:
                return bytes(response.read(_LARGEST_ANSWER))
        except urllib.error.HTTPError as error:
            error.close()
            if error.code in _NOT_FOUND:
                return None
            remedy = "Check its log"
            if error.code in (401, 403):
                remedy = "Check the user, the password and their rights"
            raise RegistryError(
                f"the schema registry at {address} answers {error.code}. {remedy}"
            ) from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, ssl.SSLCertVerificationError):
                remedy = "Name its authority in schema.registry.ssl.ca.location"
            else:
                remedy = "Check that it runs"
            raise RegistryError(
                f"cannot reach the schema registry at {address}: {cause}. {remedy}"
            ) from None


def _split_credentials(url: str) -> tuple[str, str | None]:
    """Check a URL, and split it into an address that messages may show and any `user:password`."""
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        shown = quoted(url.rpartition("@")[2])
        raise BeliefstreamError(
            f"{shown} is not the URL of a schema registry. Write it like https://host:8081"
        )
    user_info, _, host = parts.netloc.rpartition("@")
    return f"{parts.scheme}://{host}{parts.path.rstrip('/')}", unquote(user_info) or None


def _in_context_of(referrer: str | None, subject: str) -> str:
    """Give a subject that names no context the context of the schema that refers to it."""
    context = _CONTEXT.match(referrer or "")
    return context[0] + subject if context and not _CONTEXT.match(subject) else subject


def _is_list(body: bytes | None) -> bool:
    try:
        return isinstance(orjson.loads(body or b""), list)
    except orjson.JSONDecodeError:
        return False
