"""Reads a log's cases before there is a network to check them against."""

from collections.abc import Callable, Iterator
from typing import Any

from beliefstream.cases.events import CaseEvent
from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import StreamRules
from beliefstream.io.logs.logs import CaseLog


def cases_of(log: CaseLog, name: str, tell: Callable[[str], object]) -> Iterator[CaseEvent]:
    """Yield the log's cases. One that is not to be learned has a weight of zero.

    The pieces of a case are joined, or each would look like a case full of blanks. `tell` is called
    with a warning about the first row that cannot be read, in which the log is called `name`.
    """
    pending: dict[tuple[str, Any], dict[str, Any]] = {}
    for event in _readable_events(log, name, tell):
        if not event.learn:
            yield CaseEvent(event.evidence, weight=0)
            continue
        key = str(event.source), event.id
        findings = pending.pop(key, {}) | event.evidence
        if not event.open:
            yield CaseEvent(findings, partial=event.partial, weight=event.weight)
            continue
        pending[key] = findings
        if len(pending) > StreamRules.max_held:
            oldest = next(iter(pending))
            yield CaseEvent(pending.pop(oldest), partial=True)
    for findings in pending.values():
        yield CaseEvent(findings, partial=True)


def _readable_events(log: CaseLog, name: str, tell: Callable[[str], object]) -> Iterator[CaseEvent]:
    readable = 0
    has_warned = False
    for batch in log.batches():
        errors = batch.errors
        if errors and not has_warned:
            has_warned = True
            row = min(errors)
            place = log.place(batch.position[row])
            tell(
                f"warning: leaving out what cannot be read, first at {name}: {place}: {errors[row]}"
            )
        readable += len(batch) - len(errors)
        yield from batch.without_errors().events()
    if not readable:
        raise BeliefstreamError(f"{name}: it holds no case that could be read. Check the path")
