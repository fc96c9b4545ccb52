"""What carries a case through the stages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from beliefstream.errors import CaseError
from beliefstream.stream.events import CaseEvent, Event

Purpose = Literal["learned", "held", "diagnosed", "expired"]
LEARNING = ("learned", "expired")


@dataclass(slots=True)
class Ticket:
    """`evidence` is the event's, joined with earlier pieces and marked. `mark` is its fingerprint, or 0.

    A stage that sets `error` rejects the case, and the later ones only record that.
    """

    event: Event
    case: CaseEvent
    evidence: Mapping[str, Any]
    purpose: Purpose
    mark: int = 0
    error: CaseError | None = None
    explanation: Mapping[str, Any] | None = None

    @staticmethod
    def rejected(event: Event, error: CaseError) -> "Ticket":
        return Ticket(event, CaseEvent({}), {}, "diagnosed", error=error)


#: Tickets of one purpose that pass the stages together, as no one's fate depends on another's.
#: One that needs more than the kernel, or that comes with an error, has a run to itself.
Run = list[Ticket]
