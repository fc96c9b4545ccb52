"""One case, as it is typed or read from a file."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from beliefstream.common.errors import CaseError, quoted
from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.network.marks import marked

Findings = Annotated[
    list[str] | None,
    typer.Option("--evidence", "-e", metavar="NODE=STATE", help="A finding. Repeat it for more."),
]

CaseFile = Annotated[
    Path | None, typer.Option("--case", metavar="FILE", help="A case event in JSON, or -.")
]


def gather_evidence(
    findings: Sequence[str], case: Path | None, nodes: Collection[str], partial: bool
) -> Mapping[str, Any]:
    """The findings of the case file, overruled by those that were typed."""
    evidence = _read_case(case) if case else {}
    return marked({**evidence, **states_typed(findings, nodes, "-e")}, partial)


def states_typed(findings: Sequence[str], nodes: Collection[str], flag: str) -> dict[str, str]:
    typed: dict[str, str] = {}
    for finding in findings:
        # Both a node and a state may have `=` in its name.
        cuts = [position for position, character in enumerate(finding) if character == "="]
        if not cuts:
            raise typer.BadParameter(
                f"{quoted(finding)} has no `=`. Write it as NODE=STATE", param_hint=flag
            )
        cut = next((cut for cut in cuts if finding[:cut] in nodes), cuts[0])
        if typed.setdefault(finding[:cut], finding[cut + 1 :]) != finding[cut + 1 :]:
            raise typer.BadParameter(
                f"{quoted(finding[:cut])} is given two states. Keep one", param_hint=flag
            )
    return typed


def _read_case(path: Path) -> Mapping[str, Any]:
    from beliefstream.common.files import read_text
    from beliefstream.stream.events import decode

    try:
        event = decode(read_text(path, MAX_EVENT_BYTES).encode())
        return marked(event.evidence, event.partial or event.open)
    except CaseError as error:
        raise CaseError(f"{path}: {error}", error.code) from None
