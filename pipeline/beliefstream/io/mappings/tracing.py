"""Checks a `traceparent` as W3C Trace Context says, so that results can carry it on."""

import re

_LONGEST = 512
_TRACEPARENT = re.compile(
    r"""
    (?!ff)(?P<version>[0-9a-f]{2})
    -(?!0{32})[0-9a-f]{32}  # the trace's id
    -(?!0{16})[0-9a-f]{16}  # the parent's id
    -[0-9a-f]{2}            # the flags
    (?P<further_fields>-[ -~]*)?
    """,
    re.VERBOSE,
)


def valid_traceparent(value: object) -> str | None:
    """Give the header's text if it is valid, and otherwise None.

    A version after 00 may add fields, which are passed on unread.
    """
    if not isinstance(value, str) or len(value) > _LONGEST:
        return None
    match = _TRACEPARENT.fullmatch(value.strip(" \t"))
    if match is None or (match["version"] == "00" and match["further_fields"]):
        return None
    return match[0]
