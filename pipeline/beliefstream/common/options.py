"""Choices and defaults that the library and the command line share. Cheap to import."""

import re
from dataclasses import dataclass
from enum import StrEnum

#: The equivalent sample size of a probability that states no uncertainty.
DEFAULT_ESS = 10.0
#: The bytes that exact inference may use.
DEFAULT_MEMORY_LIMIT = 4 * 2**30
MAX_EVENT_BYTES = 512 * 2**10
MAX_REQUEST_BYTES = 16 * 2**20
#: A whole weight is learned by repeating the case, and its model does nothing else meanwhile.
MAX_WEIGHT = 100_000
#: The fewest cases that fading may be told to remember.
SHORTEST_WINDOW = 2
#: The σ under which monitoring counts a parameter as learned.
DEFAULT_TARGET_SIGMA = 0.02
#: The seconds for which a mapped label waits for its case to be opened.
DEFAULT_LABEL_WAIT = 5.0

_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")


_SECONDS_IN_UNIT = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Rule(StrEnum):
    """The learning rule, which turns each case into new means and standard deviations."""

    AUTO = "auto"
    GAUSSIAN = "gaussian"
    DIRICHLET = "dirichlet"


class Blanks(StrEnum):
    """What a missing value means in a finished case."""

    #: A missing value says nothing about its node.
    UNKNOWN = "unknown"
    #: The chance that a value is missing depends on the node's state, and is learned.
    INFORMATIVE = "informative"


class Trust(StrEnum):
    """Whether the expert's numbers keep the weight that they state."""

    #: The expert's numbers are worth as many cases as they state.
    STATED = "stated"
    #: The cases may change what the expert's numbers are worth.
    LEARNED = "learned"


@dataclass(frozen=True)
class Fleet:
    """The settings of a fleet: a model for each member, whose prior is what the others learned.

    Attributes
    ----------
    worth
        The largest equivalent sample size of a row of a member's prior.
    max_members
        The most members. The cases of any further one are rejected.
    """

    worth: float = 30.0
    max_members: int = 20_000


def parse_size(text: str) -> int:
    """Read `512M`, `4GiB` or a plain number as bytes. Every unit is a power of 1024."""
    match = re.fullmatch(r"\s*(\d{1,20}(?:\.\d+)?)\s*([KMGT]?)(?:i?B)?\s*", text, re.IGNORECASE)
    if not match:
        raise ValueError(f"{text!r} is not a size. Write it like 512M or 4G")
    number, prefix = match.groups()
    power = "BKMGT".index(prefix.upper() or "B")
    return int(float(number) * 1024**power)


def format_size(size: int) -> str:
    """Write a number of bytes in the largest unit that fits, as in `512 KiB`."""
    whole_log2 = max(size.bit_length() - 1, 0)
    power = min(whole_log2 // 10, len(_UNITS) - 1)
    return f"{size / 1024**power:.4g} {_UNITS[power]}"


def parse_duration(text: str) -> float:
    """Read `90s`, `15m`, `12h`, `30d` or a plain number as seconds."""
    match = re.fullmatch(r"\s*(\d{1,12}(?:\.\d+)?)\s*([smhd]?)\s*", text)
    if not match:
        raise ValueError(f"{text!r} is not a span of time. Write it like 90s, 15m, 12h or 30d")
    number, unit = match.groups()
    return float(number) * _SECONDS_IN_UNIT[unit]


@dataclass(frozen=True)
class StreamRules:
    """How a stream treats duplicates, cases that come in pieces, and conflicting findings.

    A replay and a service learn the same from one log only if they have the same rules.

    Attributes
    ----------
    retry_window
        The number of recent events that deduplication remembers.
    hold_for
        The seconds of event time for which a pending case waits for more pieces.
    max_held
        The most pending cases. Beyond it, the oldest is learned as it stands.
    max_conflict
        The conflict, in nats, above which a case is set aside. With None, no case is.
    """

    retry_window: int = 10_000
    hold_for: float = 30 * 86400.0
    max_held: int = 10_000
    max_conflict: float | None = None


@dataclass(frozen=True)
class ServiceSettings:
    """How a running service saves, limits and monitors its models.

    Attributes
    ----------
    snapshot_interval
        The seconds between snapshots.
    stall_timeout
        The seconds with work but no progress, after which the service counts as stalled.
    max_backlog
        The most events of one model that may wait, before posts are refused.
    target_sigma
        The σ under which a parameter counts as learned.
    watch
        The parameters that get metrics of their own, as `NODE` or `NODE|PARENT=STATE`.
    audit_interval
        The seconds between audits of σ. 0 turns the audit off.
    """

    snapshot_interval: float = 1.0
    stall_timeout: float = 120.0
    max_backlog: int = 100_000
    target_sigma: float = DEFAULT_TARGET_SIGMA
    watch: tuple[str, ...] = ()
    audit_interval: float = 60.0
