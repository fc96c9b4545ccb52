"""Shrinks a result or a dead letter to the size that its topic takes.

A record that the topic refused would stop its partition for good.
"""

import orjson

from beliefstream.service.kafka.records import Outgoing

CUT_HEADER = "beliefstream-cut"
# More than the headers of a batch and of its one record.
_FRAMING_BYTES = 1024
_KEPT_CHARACTERS = 4096
# The fields that can be large, in the order in which they are given up, and what takes their place.
# Text is cut short instead.
_EXPENDABLE: dict[str, object] = {
    "explanation": None,
    "contradiction": None,
    "calibrated": {},
    "posteriors": {},
    "reason": "",
    "value_base64": "",
}


def room_for(key: bytes | None, limit: int) -> int:
    """How many bytes a record's value may have, on a topic whose messages have this `limit`."""
    return limit - len(key or b"") - _FRAMING_BYTES


def fitted(key: bytes | None, outcome: bytes, limit: int) -> Outgoing:
    """The record for an outcome in JSON, less its largest fields if it would exceed `limit`.

    The header `CUT_HEADER` then names the fields that were cut.
    """
    room = room_for(key, limit)
    if len(outcome) <= room:
        return Outgoing(key, outcome)
    fields = orjson.loads(outcome)
    cut = []
    for name, replacement in _EXPENDABLE.items():
        if len(outcome) <= room:
            break
        value = fields.get(name)
        if len(orjson.dumps(value)) > _KEPT_CHARACTERS:
            fields[name] = value[:_KEPT_CHARACTERS] if isinstance(value, str) else replacement
            if name == "value_base64":
                fields["truncated"] = True
            outcome = orjson.dumps(fields)
            cut.append(name)
    return Outgoing(key, outcome, [(CUT_HEADER, ",".join(cut).encode())])
