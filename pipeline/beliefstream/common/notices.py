"""Notices: what the owner of the cases should know about them, though none was rejected."""

from typing import Literal, NamedTuple, get_args

Kind = Literal[
    "reused_ids",
    "misplaced_findings",
    "not_at_random",
    "alike_states",
    "wrong_prior",
    "too_many_held",
    "late_pieces",
    "early_labels",
]
KINDS: tuple[Kind, ...] = get_args(Kind)


class Notice(NamedTuple):
    """One notice, and the nodes that it concerns.

    The `message` gives the cause and the remedy. It quotes no case, so it may be logged.
    """

    kind: Kind
    message: str
    nodes: tuple[str, ...] = ()
