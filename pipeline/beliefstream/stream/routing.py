"""Which of a model's logs an event belongs in, where the model is learned in several."""

import codecs
import zlib
from contextlib import suppress
from typing import Any

import orjson

from beliefstream.common.errors import CaseError
from beliefstream.stream.events import Decoded, member_named
from beliefstream.stream.spec import ModelSpec


def part_of_member(member: str, parts: int) -> int:
    return zlib.crc32(member.encode(errors="replace")) % parts


def part_of(
    spec: ModelSpec, payload: object, parts: int, home: int, turn: int | None = None
) -> int:
    """Pieces and retries meet, as they have one member, or else one id.

    An event with no id goes by its `turn` or, where it may be sent twice, by its bytes. What is unreadable stays home.
    """
    fields = _fields(payload)
    if spec.prior.fleet:
        with suppress(CaseError):
            member = member_named(fields.get("member"))
            if member is not None:
                return part_of_member(member, parts)
        return home
    if fields.get("id") not in (None, ""):
        return part_of_member(str(fields["id"]), parts)
    if fields and turn is not None:
        return turn % parts
    return zlib.crc32(payload) % parts if fields and isinstance(payload, bytes) else home


def _fields(payload: object) -> dict[str, Any]:
    if isinstance(payload, Decoded):
        return {"id": payload.case.id, "member": payload.case.member}
    if isinstance(payload, bytes):
        try:
            payload = orjson.loads(payload.removeprefix(codecs.BOM_UTF8))
        except orjson.JSONDecodeError:
            return {}
    return payload if isinstance(payload, dict) else {}
