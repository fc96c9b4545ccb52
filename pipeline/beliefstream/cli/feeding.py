"""What the commands that read a case log share: feeding a processor, and reporting on it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from beliefstream.cli.headings import Heading
from beliefstream.cli.output import print_json, progress, tell
from beliefstream.common.errors import BeliefstreamError

if TYPE_CHECKING:
    from beliefstream.cases.batch import CaseBatch
    from beliefstream.io.logs.log_entry import LogOptions
    from beliefstream.io.logs.logs import CaseLog
    from beliefstream.monitoring.monitor import Monitor
    from beliefstream.network.model import Network
    from beliefstream.replay.interruption import Interruption
    from beliefstream.stream.events import Event
    from beliefstream.stream.outcomes import DeadLetter, Results
    from beliefstream.stream.processor import Processor

FLOOR_HINT = "The network's zeros are fixed. To let them learn, raise them, as with --floor 0.001"

_REJECTIONS_SHOWN = 5
_EVENTS_PER_BATCH = 2000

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
    """Fail if one of the `outputs` is the same file as one of the `others`, or as a mapping.

    The keys of both are the names that the message uses, such as `--out` or `CASES`.
    """
    mappings = [("--mapping", Path(path)) for path in context.params.get("mapping") or ()]
    for flag, output in outputs.items():
        for name, other in [*others.items(), *mappings]:
            if output and other and str(output) != "-" and output.resolve() == other.resolve():
                context.fail(f"{flag} would overwrite {name}. Choose another file.")


class CaseSource:
    """The cases that a command reads: those of a `log`, or else those of a topic."""

    def __init__(
        self, name: str, batches: Iterator["CaseBatch"], partial: bool, log: "CaseLog | None" = None
    ) -> None:
        self.name = name
        self.batches = map(_as_partial, batches) if partial else batches
        self._log = log
        #: Called with each group of results.
        self.on_results: Callable[[Results], object] | None = None
        #: The last batch that was processed.
        self.last: CaseBatch | None = None

    def line_of(self, position: int) -> int:
        """A recent case's line in the log, or its offset."""
        return self._log.line_of(position) if self._log else position

    def lines_of(self, positions: list[int]) -> list[int]:
        """Do what `line_of` does for many positions."""
        return self._log.lines_of(positions) if self._log else positions

    def place(self, position: int, reason: str = "") -> str:
        """Say where a recent case is, by its line or its offset, for use in a message."""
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
        """Feed every case to the processor, print rejections and notices, and return the counts.

        `verb` labels the progress bar, and the dead letters are written to `rejects`.
        """
        from beliefstream.common.files import replacing
        from beliefstream.replay.parallel_replay import parts_of
        from beliefstream.replay.runner import replay

        with ExitStack() as stack:
            file = stack.enter_context(replacing(rejects)) if isinstance(rejects, Path) else rejects
            share_read = self._log.share_read if self._log else lambda: None
            report = stack.enter_context(progress(verb, share_read))
            rejections = _Rejections(self, file)
            for outcomes in replay(
                processor, self.batches, close_held, monitor, interruption, self._note_last
            ):
                for letter in outcomes.dead_letters:
                    rejections.add(letter)
                if self.on_results:
                    for results in outcomes.results:
                        self.on_results(results)
                counts = [part.counts for part in parts_of(processor)]
                report(sum(part_counts.learned + part_counts.rejected for part_counts in counts))
        rejections.sum_up(rejects)
        return self._summary(processor)

    def _note_last(self, last: "CaseBatch") -> None:
        self.last = last

    def _summary(self, processor: "Processor") -> dict[str, Any]:
        """Warn of what is left open, noticed or skipped, and return the counts."""
        status = processor.status()
        if status.held:
            tell(
                f"warning: {status.held:,} cases are still open. Use --close-held to take them as "
                "they stand"
            )
        for notice in status.notices:
            tell(f"warning: {notice.message}")
        skipped = self._log.layout.skipped if self._log else None
        if not skipped:
            return status.tallies()
        tell(f"skipped: {', '.join(f'{count:,} {reason}' for reason, count in skipped.items())}")
        return status.tallies() | {"skipped": skipped.total()}


class _Rejections:
    """Prints the first few dead letters, and writes them all to a `file`, if there is one."""

    def __init__(self, source: CaseSource, file: TextIO | None) -> None:
        self._source = source
        self._file = file
        self._count = 0
        self._impossible = 0

    def add(self, letter: "DeadLetter") -> None:
        from beliefstream.stream.outcomes import serialize

        self._count += 1
        self._impossible += is_for_zeros(letter)
        if self._count <= _REJECTIONS_SHOWN:
            place = self._source.place(letter.position, letter.reason)
            tell(f"rejected: {self._source.name}: {place}: {letter.reason}")
        if self._file:
            letter.position = self._source.line_of(letter.position)
            self._file.write(serialize(letter).decode() + "\n")

    def sum_up(self, rejects: Path | TextIO | None) -> None:
        if self._count > _REJECTIONS_SHOWN:
            where = "Use --rejects FILE to get them all"
            if rejects:
                name = rejects if isinstance(rejects, Path) else "the file of --rejects"
                where = f"All are in {name}"
            tell(f"rejected: {self._count - _REJECTIONS_SHOWN:,} more. {where}")
        if self._impossible:
            tell(f"rejected: {self._impossible:,} as impossible. {FLOOR_HINT}")


def file_source(
    stack: ExitStack,
    cases: Path,
    network: "Network",
    log_options: "LogOptions",
    partial: bool = False,
) -> CaseSource:
    """Open a case log for as long as the `stack` lasts."""
    from beliefstream.io.logs.logs import open_log

    log = stack.enter_context(open_log(cases, network.states, log_options))
    return CaseSource(str(cases), log.batches(), partial, log)


def topic_source(name: str, events: Iterator["Event"], partial: bool) -> CaseSource:
    """The cases among a topic's events. Its commands are left out, with a warning."""
    from beliefstream.io.logs.log_entry import in_lists
    from beliefstream.stream.events import decode_events

    cases = _without_commands(events)
    lists = in_lists(cases, _EVENTS_PER_BATCH, size_of=lambda event: len(event.payload))
    return CaseSource(name, map(decode_events, lists), partial)


def _as_partial(batch: "CaseBatch") -> "CaseBatch":
    """Mark the cases as partial, and their raw events too, since dead letters show those."""
    raw = [
        type(event)(event, partial=True) if isinstance(event, dict) else event
        for event in batch.raw
    ]
    return replace(batch.as_partial(), raw=raw)


def is_for_zeros(letter: "DeadLetter") -> bool:
    """Whether a case was rejected because the network's zeros make it impossible.

    `--floor` helps such a case. It does not help one with a finding that allows no state.
    """
    from beliefstream.cases.encoding import NoStateError

    return letter.code == "impossible" and NoStateError.CAUSE not in letter.reason


def _without_commands(events: Iterator["Event"]) -> Iterator["Event"]:
    from beliefstream.stream.commands import is_put, is_rollback
    from beliefstream.stream.events import Command

    for event in events:
        if not isinstance(event.payload, Command):
            yield event
        elif is_put(event.payload.body):
            tell(f"warning: ignoring the network that was put at offset {event.position}")
        elif is_rollback(event.payload.body):
            tell(
                f"warning: ignoring the rollback at offset {event.position}, "
                "so the cases it undid count here"
            )


def require_some(summary: dict[str, Any], key: str, source: str, as_json: bool) -> None:
    """Fail if the summary's count under `key` is zero, which means that no case was of use."""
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
    """Write the counts from `CaseSource.run` as one line."""
    always = ("learned", "cases", "rejected")
    parts = [
        f"{value:,} {key}"
        for key, value in summary.items()
        if isinstance(value, int) and (value or key in always)
    ]
    loss = summary["mean_log_loss"]
    if loss is not None:
        parts.append(f"mean log loss {loss:.6f}")
    return ", ".join(parts)
