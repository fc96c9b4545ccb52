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
    found = [it for members in _members_of(processor) for it in members.standings()]
    if processor.spec.prior.fleet and not found:
        tell(
            "warning: no case named a member, so only the pool learned. Name their column with --by"
        )
    return sorted(found, key=lambda it: -it.difference)


def as_figures(processor: Processor) -> dict[str, Any]:
    return (
        {"members": [asdict(it) for it in standings_of(processor)]}
        if processor.spec.prior.fleet
        else {}
    )


def print_standings(processor: Processor) -> None:
    standings = standings_of(processor)
    if standings:
        say()
        say(f"The fleet has {len(standings):,} members. These differ most from the others:")
        rows = [
            (
                *(it.name, it.node, describe_given(it.given), it.state),
                *(
                    f"{it.mean:.3f}",
                    f"{it.fleet_mean:.3f}",
                    f"{it.difference:.1f}σ",
                    f"{it.learned:,}",
                ),
            )
            for it in standings[:_MEMBERS_SHOWN]
        ]
        print_table(
            ("member", "node", "given", "state", "here", "elsewhere", "by", "cases"),
            rows,
            numbers=4,
        )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BeliefstreamError(
            f"{folder}: {error.strerror}. Give --members-out a folder that can be written"
        ) from None


def write_members(processor: Processor, folder: Path) -> None:
    """Names are percent-encoded. Those that a file system might take for the same get a number."""
    taken: set[str] = set()
    for members in _members_of(processor):
        for name in members.slots:
            stem = quote(name, safe="").replace(".", "%2E")[:_LONGEST_STEM]
            stem += f".{len(taken)}" if stem.lower() in taken else ""
            taken.add(stem.lower())
            write_network(members.network_of(name), folder / f"member-{stem}.yaml")


def _members_of(processor: Processor) -> list[Members]:
    return [part.engine.members for part in parts_of(processor) if part.engine.members]
