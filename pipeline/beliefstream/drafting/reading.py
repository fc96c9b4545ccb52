"""A log's cases before there is a network to read them with."""

from collections.abc import Callable, Iterator
from typing import Any

from beliefstream.cases.encoding import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError
from beliefstream.common.options import StreamRules
from beliefstream.io.logs.logs import CaseLog
from beliefstream.network.marks import marked
from beliefstream.stream.events import CaseEvent, decode


def cases_of(log: CaseLog, name: str, tell: Callable[[str], object]) -> Iterator[Evidence]:
    """Pieces are joined, lest each look like a case full of blanks. A case that is not to be learned weighs nothing."""
    held: dict[tuple[str, Any], dict[str, Any]] = {}
    for event in _events(log, name, tell):
        key = str(event.source), event.id
        findings = held.pop(key) | event.evidence if event.learn and key in held else event.evidence
        if event.open and event.learn and event.id is not None:
            held[key] = findings
            if len(held) > StreamRules.max_held:
                yield marked(held.pop(next(iter(held))), partial=True)
        else:
            yield marked(
                findings, event.partial, event.learn * (1 if event.weight is None else event.weight)
            )
    yield from (marked(findings, partial=True) for findings in held.values())


def _events(log: CaseLog, name: str, tell: Callable[[str], object]) -> Iterator[CaseEvent]:
    readable = unreadable = 0
    for position, payload in log.entries:
        try:
            event = decode(payload)
        except CaseError as error:
            unreadable = unreadable + 1
            if unreadable == 1:
                tell(
                    f"warning: leaving out what cannot be read, first at {name}: {log.place(position)}: {error}"
                )
        else:
            readable += 1
            yield event
    if not readable:
        raise BeliefstreamError(f"{name}: it holds no case that could be read. Check the path")
