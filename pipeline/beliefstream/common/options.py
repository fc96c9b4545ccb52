"""Choices and defaults that the library and the command line share. Cheap to import."""

import re
from dataclasses import dataclass
from enum import StrEnum

DEFAULT_ESS = 10.0
DEFAULT_MEMORY_LIMIT = 4 * 2**30
MAX_EVENT_BYTES = 512 * 2**10
MAX_REQUEST_BYTES = 16 * 2**20
SHORTEST_WINDOW = 2
DEFAULT_TARGET_SIGMA = 0.02
DEFAULT_LABEL_WAIT = 5.0  # seconds

_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")


class Rule(StrEnum):
    AUTO = "auto"
    GAUSSIAN = "gaussian"
    DIRICHLET = "dirichlet"


class Blanks(StrEnum):
    UNKNOWN = "unknown"
    INFORMATIVE = "informative"


class Trust(StrEnum):
    STATED = "stated"
    LEARNED = "learned"


@dataclass(frozen=True)
class Fleet:
    """A model for each member. Its prior is what the others have learned, capped at `worth` cases in each row."""

    worth: float = 30.0
    max_members: int = 20_000


def parse_size(text: str) -> int:
    """Read `512M`, `4GiB` or a plain number as bytes. Every unit is a power of 1024."""
    match = re.fullmatch(r"\s*(\d{1,20}(?:\.\d+)?)\s*([KMGT]?)(?:i?B)?\s*", text, re.IGNORECASE)
    if not match:
        raise ValueError(f"{text!r} is not a size. Write it like 512M or 4G")
    return int(float(match[1]) * 1024 ** "BKMGT".index(match[2].upper() or "B"))


def format_size(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    return f"{size / 1024**power:.4g} {_UNITS[power]}"


def parse_duration(text: str) -> float:
    """Read `90s`, `15m`, `12h`, `30d` or a plain number as seconds."""
    match = re.fullmatch(r"\s*(\d{1,12}(?:\.\d+)?)\s*([smhd]?)\s*", text)
    if not match:
        raise ValueError(f"{text!r} is not a span of time. Write it like 90s, 15m, 12h or 30d")
    return float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]


@dataclass(frozen=True)
class StreamRules:
    """How retries, cases in pieces and conflicting ones are treated. Shells agree only if these agree."""

    retry_window: int = 10_000  # events
    hold_for: float = 30 * 86400.0  # seconds of event time
    max_held: int = 10_000  # cases
    max_conflict: float | None = None  # nats


@dataclass(frozen=True)
class ServiceSettings:
    snapshot_interval: float = 1.0  # seconds
    stall_timeout: float = 120.0  # seconds
    max_backlog: int = 100_000  # events of one model
    target_sigma: float = DEFAULT_TARGET_SIGMA
    watch: tuple[str, ...] = ()
    audit_interval: float = 60.0  # seconds; 0 turns the audit off
