"""Which part of a model an event belongs to, where the model is learned in several.

The pieces and retries of a case must meet. So an event goes by its member in a fleet, and else by
its id. What cannot be read stays in the home part, which makes the dead letter.
"""

import codecs
import zlib
from contextlib import suppress

import orjson

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.events import member_named
from beliefstream.common.errors import CaseError
from beliefstream.stream.spec import ModelSpec


def part_of_member(member: str, parts: int) -> int:
    """The part that holds a fleet's member."""
    return zlib.crc32(member.encode(errors="replace")) % parts


def part_of(spec: ModelSpec, payload: object, parts: int, home: int) -> int:
    """The part for a record of a topic. With no id it goes by its bytes, as it may come twice."""
    if not isinstance(payload, bytes):
        return home
    try:
        event = orjson.loads(payload.removeprefix(codecs.BOM_UTF8))
    except orjson.JSONDecodeError:
        return home
    if not (isinstance(event, dict) and event):
        return home
    part = _part_by_name(spec, event.get("id"), event.get("member"), parts, home)
    return zlib.crc32(payload) % parts if part is None else part


def parts_of_cases(spec: ModelSpec, batch: CaseBatch, parts: int, home: int) -> list[int]:
    """The part for each case of a log. Those with no id take turns."""
    found = []
    for row, position in enumerate(batch.position):
        part = _part_by_name(spec, batch.id[row], batch.member[row], parts, home)
        if batch.error[row]:
            part = home
        found.append(position % parts if part is None else part)
    return found


def _part_by_name(
    spec: ModelSpec, identifier: object, member: object, parts: int, home: int
) -> int | None:
    """None if any part will do."""
    if spec.prior.fleet:
        with suppress(CaseError):
            name = member_named(member)
            if name is not None:
                return part_of_member(name, parts)
        return home
    return None if identifier in (None, "") else part_of_member(str(identifier), parts)
