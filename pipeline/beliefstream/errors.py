"""Errors meant for users. Each message gives the place, the cause and the remedy."""

from collections.abc import Collection
from difflib import get_close_matches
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

    def __init__(self, message: str, code: str = "bad_finding", contradiction: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.code, self.contradiction = code, contradiction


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
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = get_close_matches(str(name)[:80].lower(), by_lower_case, n=1)
    guess = f"Did you mean {quoted(by_lower_case[close[0]])}? " if close else ""
    return f"{guess}Expected one of {listing(known)}" if known else "There are none to choose from"
