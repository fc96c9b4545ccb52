"""What became of a model's events."""

from dataclasses import asdict, dataclass
from typing import Any

# `recent_log_loss` is a moving average over about this many cases.
RECENT_CASES = 1000


@dataclass(slots=True)
class Counts:
    """Each event is counted once: learned, rejected, dropped, diagnosed, merged, undone or still held.

    A piece that joins a held case is `merged`. `undone` cases were learned and then rolled back.
    `expired` is the part of `learned` and `undone` that was never closed.
    """

    learned: int = 0
    rejected: int = 0
    dropped: int = 0
    diagnosed: int = 0
    merged: int = 0
    undone: int = 0
    expired: int = 0
    total_log_loss: float = 0.0
    recent_log_loss: float = 0.0

    def add_learned(self, log_loss: float) -> None:
        self.learned += 1
        self.total_log_loss += log_loss
        self.recent_log_loss += (log_loss - self.recent_log_loss) / min(self.learned, RECENT_CASES)

    def go_back_to(self, past: "Counts") -> None:
        self.undone += self.learned - past.learned
        self.learned = past.learned
        self.total_log_loss = past.total_log_loss
        self.recent_log_loss = past.recent_log_loss

    def tallies(self, held: int) -> dict[str, Any]:
        """The figures as the command line and the HTTP routes give them."""
        counts = {name: value for name, value in asdict(self).items() if isinstance(value, int)}
        return counts | {
            "held": held,
            "mean_log_loss": self.total_log_loss / self.learned if self.learned else None,
        }
