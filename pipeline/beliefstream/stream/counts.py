"""What became of a model's events."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from itertools import chain, repeat
from typing import Any

# `recent_log_loss` is a moving average over about this many cases.
RECENT_CASES = 1000
# The comparison with the prior is a moving average over about this many sampled cases.
RECENT_SAMPLES = 250
# The fields of `Counts` that add up over a model's parts.
_SUMS = (
    "learned",
    "rejected",
    "dropped",
    "diagnosed",
    "merged",
    "undone",
    "expired",
    "total_log_loss",
    "sampled",
)


@dataclass(slots=True)
class Counts:
    """How many of a model's events met each fate, and the prequential log loss of its cases.

    Each event is counted once: as learned, rejected, dropped, diagnosed, merged or undone, or else
    it is still pending. A piece that joins a pending case is `merged`. `undone` cases were learned
    and then rolled back. `expired` counts those of `learned` and `undone` that were never closed.
    `sampled` cases were also scored by the prior, and the two figures after that count are moving
    averages over them. `reasons` counts the rejected events by their code.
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
    sampled: int = 0
    sampled_log_loss: float = 0.0
    prior_log_loss: float = 0.0
    reasons: dict[str, int] = field(default_factory=dict)

    def add_learned(self, log_likelihoods: Sequence[float]) -> None:
        """Count cases that were learned, given their log-likelihoods.

        They are added one after another, so that the size of batches does not change the rounding.
        """
        total = self.total_log_loss
        recent = self.recent_log_loss
        # A plain mean over the first cases, and then an exponential moving average.
        spans = chain(range(self.learned + 1, RECENT_CASES), repeat(float(RECENT_CASES)))
        for log_likelihood, span in zip(log_likelihoods, spans, strict=False):
            total -= log_likelihood
            recent -= (log_likelihood + recent) / span
        self.learned = self.learned + len(log_likelihoods)
        self.total_log_loss = total
        self.recent_log_loss = recent

    def add_sampled(self, log_loss: float, prior_log_loss: float) -> None:
        """Count a case that both the model and its prior have scored."""
        self.sampled += 1
        weight = 1 / min(self.sampled, RECENT_SAMPLES)
        self.sampled_log_loss += weight * (log_loss - self.sampled_log_loss)
        self.prior_log_loss += weight * (prior_log_loss - self.prior_log_loss)

    def add_rejected(self, code: str) -> None:
        """Count an event that became a dead letter with this code."""
        self.rejected += 1
        # A new dict, as copies of the counts share the old one.
        self.reasons = _by_code(self.reasons | {code: self.reasons.get(code, 0) + 1})

    def go_back_to(self, past: "Counts") -> None:
        """Follow a rollback: cases learned since `past` become undone, and the losses go back."""
        self.undone += self.learned - past.learned
        self.learned = past.learned
        self.total_log_loss = past.total_log_loss
        self.recent_log_loss = past.recent_log_loss
        self.sampled = past.sampled
        self.sampled_log_loss = past.sampled_log_loss
        self.prior_log_loss = past.prior_log_loss

    def undo(self, cases: int) -> None:
        """Count some learned cases as undone.

        Which of the losses were theirs is not known, so the mean loss stays as it is.
        """
        self.total_log_loss *= (self.learned - cases) / max(self.learned, 1)
        self.learned -= cases
        self.undone += cases

    def joined(self, others: Sequence["Counts"]) -> "Counts":
        """These counts together with those of the model's other parts.

        Each moving average is weighted by the number of cases behind it.
        """
        parts = [self, *others]

        def mean(name: str, weight: str) -> float:
            total_weight = sum(getattr(part, weight) for part in parts)
            weighted_sum = sum(getattr(part, name) * getattr(part, weight) for part in parts)
            return float(weighted_sum / max(total_weight, 1))

        sums: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in _SUMS}
        joined = Counts(**sums)
        joined.recent_log_loss = mean("recent_log_loss", "learned")
        joined.sampled_log_loss = mean("sampled_log_loss", "sampled")
        joined.prior_log_loss = mean("prior_log_loss", "sampled")
        reasons = Counter[str]()
        for part in parts:
            reasons += Counter(part.reasons)
        joined.reasons = _by_code(reasons)
        return joined

    def tallies(self, held: int) -> dict[str, Any]:
        """The figures that the command line and the routes give. `held` cases are pending."""
        counts = {
            name: value
            for name, value in asdict(self).items()
            if isinstance(value, int) and name != "sampled"
        }
        return counts | {
            "held": held,
            "mean_log_loss": self.total_log_loss / self.learned if self.learned else None,
        }


def _by_code(reasons: dict[str, int]) -> dict[str, int]:
    """Sort the reasons, so that a snapshot's bytes do not depend on how events were batched."""
    return dict(sorted(reasons.items()))
