"""The `sent_as` stamp, by which a model drops what an interrupted `send` had already delivered."""

import codecs
import re

import orjson

from beliefstream.cases.payloads import Payload
from beliefstream.stream.events import payload_bytes

_STAMP = re.compile(rb',?"sent_as":\["(?:[^"\\]|\\.)*",\d+\]\}\s*')


def stamped(payload: Payload, run: str, number: int) -> bytes:
    """The stamp goes last, where it overrules any other. What is no JSON object has no place for one."""
    event = payload_bytes(payload)
    try:
        fields = (
            payload
            if isinstance(payload, dict)
            else orjson.loads(event.removeprefix(codecs.BOM_UTF8))
        )
    except orjson.JSONDecodeError:
        return event
    if not isinstance(fields, dict):
        return event
    start = (unstamped(event) if "sent_as" in fields else event).rstrip()[:-1]
    comma = b"" if start.rstrip().endswith(b"{") else b","
    return b'%b%b"sent_as":%b}' % (start, comma, orjson.dumps((run, number)))


def unstamped(event: bytes) -> bytes:
    """As it was before `stamped`, so that any producer can send it again without its being dropped."""
    start = event.rfind(b'"sent_as":["')
    if start > 0 and (stamp := _STAMP.fullmatch(event, start - (event[start - 1] == ord(",")))):
        return event[: stamp.start()] + b"}"
    return event
