"""What the commands that take a case log share: feeding it to a processor, and telling what came of it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from beliefstream.cli.headings import Heading
from beliefstream.cli.output import print_json, progress, tell
from beliefstream.common.errors import BeliefstreamError, CaseError

if TYPE_CHECKING:
    from beliefstream.io.logs.log_entry import LogOptions, Payload
    from beliefstream.io.logs.logs import CaseLog
    from beliefstream.monitoring.monitor import Monitor
    from beliefstream.network.model import Network
    from beliefstream.replay.interruption import Interruption
    from beliefstream.stream.events import Event
    from beliefstream.stream.outcomes import DeadLetter, Outcome
    from beliefstream.stream.processor import Processor

FLOOR_HINT = "The network's zeros are fixed. To let them learn, raise them, as with --floor 0.001"

_REJECTIONS_SHOWN = 5

CloseHeld = Annotated[
    bool,
    typer.Option(
        "--close-held",
        help="At the end, take open cases as they stand.",
        rich_help_panel=Heading.STREAM,
    ),
]


def refuse_overwriting(
    context: typer.Context, outputs: dict[str, Path | None], others: dict[str, Path | None]
) -> None:
    mappings = [("--mapping", Path(path)) for path in context.params.get("mapping") or ()]
    for flag, output in outputs.items():
        for name, other in [*others.items(), *mappings]:
            if output and other and str(output) != "-" and output.resolve() == other.resolve():
                context.fail(f"{flag} would overwrite {name}. Choose another file.")


class EventSource:
    def __init__(
        self,
        name: str,
        events: Iterator["Event"],
        log: "CaseLog | None" = None,
        takes_blocks: bool = False,
    ) -> None:
        """With `takes_blocks`, the log may give blocks of cases while `run` reads it."""
        self.name = name
        self.events = events
        self._log = log
        self._takes_blocks = takes_blocks
        #: Called with the outcomes of each batch.
        self.on_outcomes: Callable[[Sequence[Outcome]], object] | None = None
        #: The last event that was processed.
        self.last: Event | None = None

    def line_of(self, position: int) -> int:
        return self._log.line_of(position) if self._log else position

    def lines_of(self, positions: list[int]) -> list[int]:
        return self._log.lines_of(positions) if self._log else positions

    def place(self, position: int, reason: str = "") -> str:
        return self._log.place(position, reason) if self._log else f"offset {position}"

    def run(
        self,
        processor: "Processor",
        verb: str,
        rejects: Path | TextIO | None,
        close_held: bool,
        monitor: "Monitor | None" = None,
        interruption: "Interruption | None" = None,
    ) -> dict[str, Any]:
        """Feed every event to the processor, report those it rejects and what it noticed, and return its counts."""
        from beliefstream.common.files import replacing
        from beliefstream.replay.parallel_replay import parts_of
        from beliefstream.replay.runner import replay
        from beliefstream.stream.outcomes import DeadLetter, serialize

        log = self._log
        rejected = 0
        impossible = 0
        if log:
            log.layout.takes_blocks = self._takes_blocks
        with ExitStack() as stack:
            file = stack.enter_context(replacing(rejects)) if isinstance(rejects, Path) else rejects
            report = stack.enter_context(progress(verb, log.share_read if log else lambda: None))
            for outcomes in replay(
                processor, self.events, close_held, monitor, interruption, self._note_last
            ):
                for letter in (outcome for outcome in outcomes if isinstance(outcome, DeadLetter)):
                    rejected = rejected + 1
                    if rejected <= _REJECTIONS_SHOWN:
                        tell(
                            f"rejected: {self.name}: {self.place(letter.position, letter.reason)}: {letter.reason}"
                        )
                    impossible += is_for_zeros(letter)
                    if file:
                        letter.position = self.line_of(letter.position)
                        file.write(serialize(letter).decode() + "\n")
                if self.on_outcomes:
                    self.on_outcomes(outcomes)
                report(sum(it.counts.learned + it.counts.rejected for it in parts_of(processor)))
        if rejected > _REJECTIONS_SHOWN:
            where = (
                f"All are in {rejects if isinstance(rejects, Path) else 'the file of --rejects'}"
                if rejects
                else "Use --rejects FILE to get them all"
            )
            tell(f"rejected: {rejected - _REJECTIONS_SHOWN:,} more. {where}")
        if impossible:
            tell(f"rejected: {impossible:,} as impossible. {FLOOR_HINT}")
        status = processor.status()
        if status.held:
            tell(
                f"warning: {status.held:,} cases are still open. Use --close-held to take them as they stand"
            )
        for notice in status.notices:
            tell(f"warning: {notice.message}")
        if not (log and (skipped := log.layout.skipped)):
            return status.tallies()
        tell(f"skipped: {', '.join(f'{count:,} {reason}' for reason, count in skipped.items())}")
        return status.tallies() | {"skipped": skipped.total()}

    def _note_last(self, last: "Event") -> None:
        self.last = last


def file_source(
    stack: ExitStack,
    cases: Path,
    network: "Network",
    log_options: "LogOptions",
    partial: bool = False,
) -> EventSource:
    from beliefstream.io.logs.logs import open_log
    from beliefstream.replay.runner import events_of

    log = stack.enter_context(open_log(cases, network.states, log_options))
    events = events_of(log.entries)
    return EventSource(
        str(cases), as_partial(events) if partial else events, log, takes_blocks=not partial
    )


def as_partial(events: Iterator["Event"]) -> Iterator["Event"]:
    from beliefstream.stream.events import Decoded, decoded_early

    for event in events:
        payload = event.payload
        if isinstance(payload, dict):
            payload = payload | {"partial": True}
        elif isinstance(payload, bytes) and isinstance(payload := decoded_early(payload), Decoded):
            payload.case.partial = True
        yield event._replace(payload=payload)


def is_for_zeros(letter: "DeadLetter") -> bool:
    """Whether the case is impossible by the network's zeros, and not by a finding that allows no state."""
    from beliefstream.cases.encoding import NoStateError

    return letter.code == "impossible" and NoStateError.CAUSE not in letter.reason


def evidence_of(payload: "Payload") -> dict[str, Any] | CaseError:
    from beliefstream.stream.events import decode

    try:
        return decode(payload).evidence
    except CaseError as error:
        return error


def without_rollbacks(events: Iterator["Event"]) -> Iterator["Event"]:
    from beliefstream.stream.commands import is_put, is_rollback
    from beliefstream.stream.events import Command

    for event in events:
        if not isinstance(event.payload, Command):
            yield event
        elif is_put(event.payload.body):
            tell(f"warning: ignoring the network that was put at offset {event.position}")
        elif is_rollback(event.payload.body):
            tell(
                f"warning: ignoring the rollback at offset {event.position}, so the cases it undid count here"
            )


def require_some(summary: dict[str, Any], key: str, source: str, as_json: bool) -> None:
    if not summary[key]:
        if as_json:
            print_json(summary)
        remedy = "Check that it fits the network"
        if not summary["rejected"] and summary.get("diagnosed"):
            remedy = "Its cases have `learn` false, so they are only diagnosed"
        raise BeliefstreamError(
            f"{source}: no case could be used ({describe_summary(summary)}). {remedy}"
        )


def describe_summary(summary: dict[str, Any]) -> str:
    always = ("learned", "cases", "rejected")
    parts = [
        f"{value:,} {key}"
        for key, value in summary.items()
        if isinstance(value, int) and (value or key in always)
    ]
    loss = summary["mean_log_loss"]
    return ", ".join(parts + ([] if loss is None else [f"mean log loss {loss:.6f}"]))
