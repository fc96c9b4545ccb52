"""Errors meant for users. Each message gives the place, the cause and the remedy."""

import re
from collections.abc import Collection
from difflib import SequenceMatcher
from itertools import islice
from typing import Any


class BeliefstreamError(Exception):
    """The base class of every error that beliefstream raises for its users.

    The message gives the place, the cause and the remedy, so the command line prints it without a
    traceback. Catch this class to catch all of them.
    """


class NetworkError(BeliefstreamError, ValueError):
    """A network, or the file or dict that holds it, is not valid.

    The message names the file, line, node and row, as far as they are known. It is also a
    `ValueError`.
    """


class MemoryLimitError(BeliefstreamError):
    """Exact inference on the network needs more memory than the limit allows.

    Raise the limit (`memory_limit`, or `--memory-limit`), or simplify the network.
    """


class CaseError(BeliefstreamError, ValueError):
    """One case cannot be used. The model is unchanged, and can go on with the next case.

    It is also a `ValueError`.

    Parameters
    ----------
    message
        The cause and the remedy, for people.
    code
        The cause, for programs.
    contradiction
        The findings to blame, where they are known.

    Attributes
    ----------
    code : str
        One of a fixed set, such as "unknown_node", "unknown_state", "bad_finding" or "impossible".
        A dead letter carries the same code.
    contradiction : dict or None
        For an impossible case, the findings that cannot hold together, if they were looked for.
    """

    def __init__(
        self, message: str, code: str = "bad_finding", contradiction: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.code = code
        self.contradiction = contradiction


class ImpossibleCaseError(CaseError):
    """The case has probability zero under the network, so it has no posterior.

    Its `code` is "impossible". Either a finding is wrong, or a zero of the network is. Loading the
    network with a `floor` lets its zeros learn.

    Parameters
    ----------
    message
        Replaces the standard message.
    """

    def __init__(
        self,
        message: str = (
            "the case is impossible: its findings have probability zero under the network. "
            "Correct the findings, or let the network's zeros learn, as with --floor 0.001"
        ),
    ) -> None:
        super().__init__(message, "impossible")


class BeliefstreamWarning(UserWarning):
    """The category of every warning that beliefstream gives.

    It says that input was usable, but perhaps not in the way that its author meant, or that a file
    cannot hold all of a network. Filter it with the `warnings` module.
    """


def quoted(value: object) -> str:
    """Show a user's value in a message, escaped and of bounded length."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(names: Collection[str], most: int = 8) -> str:
    """Quote names for a message. Those after the first `most` are only counted."""
    shown = ", ".join(quoted(name) for name in islice(names, most))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def suggestion(name: object, known: Collection[str]) -> str:
    """The remedy for an unknown name: the nearest known one if any is near, and all the choices."""
    if not known:
        return "There are none to choose from"
    return f"{guess(name, known)}Expected one of {listing(known)}"


def guess(name: object, known: Collection[str], least_likeness: float = 0.6) -> str:
    """Ask "Did you mean ...? " if `name` is a typo or the start of one known name, or give ""."""
    typed = str(name)[:80].strip().lower()
    likeness = {candidate: _likeness(typed, candidate[:80].lower()) for candidate in known}
    best = max([least_likeness, *likeness.values()])
    nearest = [candidate for candidate in known if likeness[candidate] == best]
    return f"Did you mean {quoted(nearest[0])}? " if len(nearest) == 1 else ""


def _likeness(typed: str, name: str) -> float:
    """How alike two names are, from 0 to 1."""
    # Opposites tend to differ at the start, as `abnormal` and `normal` do, and grades in their
    # numbers.
    if typed[:1] != name[:1] or re.findall(r"\d+", typed) != re.findall(r"\d+", name):
        return 0.0
    ratio = SequenceMatcher(None, typed, name).ratio()
    is_prefix_or_anagram = name.startswith(typed) or sorted(typed) == sorted(name)
    return max(ratio, 0.8) if is_prefix_or_anagram else ratio
