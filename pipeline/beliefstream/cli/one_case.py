"""Reads one case from the command line or from a file, for `query`, `explain` and `trace`."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from beliefstream.common.errors import CaseError, quoted
from beliefstream.common.options import MAX_EVENT_BYTES

if TYPE_CHECKING:
    from beliefstream.cases.events import CaseEvent

Findings = Annotated[
    list[str] | None,
    typer.Option("--evidence", "-e", metavar="NODE=STATE", help="A finding. Repeat it for more."),
]

CaseFile = Annotated[
    Path | None, typer.Option("--case", metavar="FILE", help="A case event in JSON, or -.")
]


def gather_evidence(
    findings: Sequence[str], case: Path | None, nodes: Collection[str], partial: bool
) -> tuple[dict[str, Any], bool]:
    """Return the case's findings, and whether the case is partial.

    Findings that were typed overrule those of the case file. Either the flag or the file can make
    the case partial.
    """
    evidence: dict[str, Any] = {}
    if case:
        event = _read_case(case)
        evidence = event.evidence
        partial = partial or event.partial or event.open
    return evidence | states_typed(findings, nodes, "-e"), partial


def states_typed(findings: Sequence[str], nodes: Collection[str], flag: str) -> dict[str, str]:
    """Read the NODE=STATE pairs that followed `flag`."""
    typed: dict[str, str] = {}
    for finding in findings:
        # Both a node and a state may have `=` in its name.
        cuts = [position for position, character in enumerate(finding) if character == "="]
        if not cuts:
            raise typer.BadParameter(
                f"{quoted(finding)} has no `=`. Write it as NODE=STATE", param_hint=flag
            )
        cut = next((cut for cut in cuts if finding[:cut] in nodes), cuts[0])
        node = finding[:cut]
        state = finding[cut + 1 :]
        if typed.setdefault(node, state) != state:
            raise typer.BadParameter(
                f"{quoted(node)} is given two states. Keep one", param_hint=flag
            )
    return typed


def _read_case(path: Path) -> "CaseEvent":
    from beliefstream.cases.decoding import decode_one
    from beliefstream.common.files import read_text

    try:
        return decode_one(read_text(path, MAX_EVENT_BYTES).encode()).event(0)
    except CaseError as error:
        raise CaseError(f"{path}: {error}", error.code) from None
