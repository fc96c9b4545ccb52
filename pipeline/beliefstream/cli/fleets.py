"""What the commands say and write of a fleet's members."""

from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import quote

from beliefstream.cli.output import describe_given, print_table, say, tell
from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.networks.formats import write_network
from beliefstream.learning.fleet.members import Members, Standing
from beliefstream.replay.parallel_replay import parts_of
from beliefstream.stream.processor import Processor

_MEMBERS_SHOWN = 5
_LONGEST_STEM = 150


def standings_of(processor: Processor) -> list[Standing]:
    """The fleet's members, with those that differ most from the others first."""
    found = [standing for members in _members_of(processor) for standing in members.standings()]
    if processor.spec.prior.fleet and not found:
        tell(
            "warning: no case named a member, so only the pool learned. Name their column with --by"
        )
    return sorted(found, key=lambda standing: -standing.difference)


def as_figures(processor: Processor) -> dict[str, Any]:
    """What `--json` adds for a fleet. For another model it is empty."""
    if not processor.spec.prior.fleet:
        return {}
    return {"members": [asdict(standing) for standing in standings_of(processor)]}


def print_standings(processor: Processor) -> None:
    """Print a table of the members that differ most, if the model is a fleet."""
    standings = standings_of(processor)
    if not standings:
        return
    say()
    say(f"The fleet has {len(standings):,} members. These differ most from the others:")
    header = ("member", "node", "given", "state", "here", "elsewhere", "by", "cases")
    rows = [
        (
            standing.name,
            standing.node,
            describe_given(standing.given),
            standing.state,
            f"{standing.mean:.3f}",
            f"{standing.fleet_mean:.3f}",
            f"{standing.difference:.1f}σ",
            f"{standing.learned:,}",
        )
        for standing in standings[:_MEMBERS_SHOWN]
    ]
    print_table(header, rows, numbers=4)


def make_folder(folder: Path) -> None:
    """Create the folder of `--members-out`, if it does not exist."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BeliefstreamError(
            f"{folder}: {error.strerror}. Give --members-out a folder that can be written"
        ) from None


def write_members(processor: Processor, folder: Path) -> None:
    """Write each member's network to a file of its own in the folder.

    The members' names are percent-encoded. A name that a file system might confuse with an earlier
    one gets a number.
    """
    taken: set[str] = set()
    for members in _members_of(processor):
        for name in members.slots:
            stem = quote(name, safe="").replace(".", "%2E")[:_LONGEST_STEM]
            if stem.lower() in taken:
                stem += f".{len(taken)}"
            taken.add(stem.lower())
            write_network(members.network_of(name), folder / f"member-{stem}.yaml")


def _members_of(processor: Processor) -> list[Members]:
    return [part.engine.members for part in parts_of(processor) if part.engine.members]
