"""Errors meant for users. Each message gives the place, the cause and the remedy."""

import re
from collections.abc import Collection
from difflib import SequenceMatcher
from itertools import islice
from typing import Any


class BeliefstreamError(Exception):
    """The base of every error that the command line prints without a traceback."""


class NetworkError(BeliefstreamError, ValueError):
    """A network, or the file that holds it, is not valid."""


class MemoryLimitError(BeliefstreamError):
    """Exact inference on the network needs more memory than the limit allows."""


class CaseError(BeliefstreamError, ValueError):
    """One case cannot be used. `code` is one of a fixed set, for programs to branch on."""

    def __init__(
        self, message: str, code: str = "bad_finding", contradiction: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.code = code
        self.contradiction = contradiction


class ImpossibleCaseError(CaseError):
    """The case has probability zero under the network."""

    def __init__(
        self,
        message: str = "the case is impossible: its findings have probability zero under the network. "
        "Correct the findings, or let the network's zeros learn, as with --floor 0.001",
    ) -> None:
        super().__init__(message, "impossible")


class BeliefstreamWarning(UserWarning):
    """Input was usable, but perhaps not in the way its author meant."""


def quoted(value: object) -> str:
    """Show a user's value in a message, escaped and of bounded length."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(names: Collection[str], most: int = 8) -> str:
    shown = ", ".join(quoted(name) for name in islice(names, most))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def suggestion(name: object, known: Collection[str]) -> str:
    """The remedy for an unknown name: the nearest known one, and the choice."""
    return (
        f"{guess(name, known)}Expected one of {listing(known)}"
        if known
        else "There are none to choose from"
    )


def guess(name: object, known: Collection[str], least_likeness: float = 0.6) -> str:
    """A question that offers the one known name of which this is a slip or the start, or else nothing."""
    typed = str(name)[:80].strip().lower()
    likeness = {candidate: _likeness(typed, candidate[:80].lower()) for candidate in known}
    best = max([least_likeness, *likeness.values()])
    nearest = [candidate for candidate in known if likeness[candidate] == best]
    return f"Did you mean {quoted(nearest[0])}? " if len(nearest) == 1 else ""


def _likeness(typed: str, name: str) -> float:
    # Opposites tend to differ at the start, as `abnormal` and `normal` do, and grades in their numbers.
    if typed[:1] != name[:1] or re.findall(r"\d+", typed) != re.findall(r"\d+", name):
        return 0.0
    is_slip = name.startswith(typed) or sorted(typed) == sorted(name)
    return max(SequenceMatcher(None, typed, name).ratio(), 0.8 * is_slip)
