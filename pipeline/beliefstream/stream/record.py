"""The last stage: counts each case, and gives its result or its dead letter."""

from dataclasses import replace
from typing import Any

from beliefstream.cases.batch import rows_where
from beliefstream.stream.counts import Counts
from beliefstream.stream.diagnose import Explanation
from beliefstream.stream.events import payload_bytes
from beliefstream.stream.learn import BatchResult
from beliefstream.stream.outcomes import Outcomes, Purpose, ResultFormat, Results, dead_letter
from beliefstream.stream.snapshot import Snapshot
from beliefstream.stream.spec import ModelSpec


class RecordStage:
    """Owns the model's counts. The admit stage adds the events that get no further."""

    def __init__(self, spec: ModelSpec, partition: int | None, past: Snapshot | None) -> None:
        self._spec = spec
        self._partition = partition
        targets = {name: spec.prior[name].states for name in spec.reported}
        self._format = ResultFormat.of(spec.name, partition, targets)
        self.counts = replace(past.counts) if past else Counts()

    def save(self) -> dict[str, Any]:
        """This stage's fields of a `Snapshot`."""
        return {"counts": replace(self.counts)}

    def run(
        self, result: BatchResult, purpose: Purpose, explanation: Explanation | None = None
    ) -> Outcomes:
        """Count the cases, and give an outcome for each."""
        cases, diagnoses, sampled_losses = result
        outcomes = Outcomes()
        for row, error in cases.errors.items():
            self.counts.add_rejected(error.code)
            value = payload_bytes(cases.payload(row))
            outcomes.dead_letters.append(
                dead_letter(
                    self._spec.name,
                    self._partition,
                    cases.position[row],
                    value,
                    error,
                    cases.id[row],
                )
            )
        if diagnoses is None or len(outcomes.dead_letters) == len(cases):
            return outcomes
        if outcomes.dead_letters:
            rows = rows_where([error is None for error in cases.error])
            cases = cases.take(rows)
            diagnoses = diagnoses.take(rows)

        if purpose.is_learning and self._spec.predicts:  # no one asks for its losses
            self.counts.learned += len(cases)
        elif purpose.is_learning:
            self.counts.add_learned(diagnoses.log_likelihoods)
        if purpose == Purpose.EXPIRED:
            self.counts.expired += len(cases)
        if purpose == Purpose.DIAGNOSED:
            self.counts.diagnosed += len(cases)
        for model_loss, prior_loss in sampled_losses:
            self.counts.add_sampled(model_loss, prior_loss)

        if self._spec.results:
            outcomes.results.append(Results(cases, purpose, diagnoses, explanation, self._format))
        return outcomes
