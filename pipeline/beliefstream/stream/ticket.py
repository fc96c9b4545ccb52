"""What carries a case through the stages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from beliefstream.cases.blocks import Block
from beliefstream.common.errors import CaseError
from beliefstream.stream.events import CaseEvent, Event, id_of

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
        return Ticket(event, CaseEvent({}, id_of(event.payload)), {}, "diagnosed", error=error)


#: Tickets of one purpose that pass the stages together, as no one's fate depends on another's.
#: One that needs more than the kernel, or that comes with an error, has a run to itself.
Run = Sequence[Ticket]


class BlockRun(Sequence[Ticket]):
    """The run of a block's cases, all to be learned. Only a case that is asked for gets a ticket."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.tickets: dict[int, Ticket] = {}

    def __len__(self) -> int:
        return len(self.block)

    def __getitem__(self, at: Any) -> Any:
        if at not in self.tickets:
            event = Event(*self.block.entry(at))
            evidence = (
                event.payload["evidence"] if isinstance(event.payload, dict) else self.block[at]
            )
            self.tickets[at] = Ticket(
                event, CaseEvent(evidence, self.block.id_at(at)), evidence, "learned"
            )
        return self.tickets[at]
