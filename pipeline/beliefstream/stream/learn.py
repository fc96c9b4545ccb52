"""The third stage: the kernel predicts each case and then learns it, and the diagnosis is
scored.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoding import EncodedBatch
from beliefstream.common.errors import CaseError, ImpossibleCaseError
from beliefstream.diagnosis.findings import spelled_out
from beliefstream.evaluation.missingness import BlankSurvey
from beliefstream.evaluation.scorer import Scorer, Scores
from beliefstream.learning.rules.fading import windows
from beliefstream.model.diagnosing import Diagnoses, diagnose, hide
from beliefstream.model.learner import Learner, engine_of
from beliefstream.network.model import Integers
from beliefstream.stream import fleets
from beliefstream.stream.diagnose import with_contradiction
from beliefstream.stream.outcomes import Purpose
from beliefstream.stream.snapshot import (
    Drift,
    packed_effective_prior,
    packed_parameters,
    packed_prior,
)
from beliefstream.stream.spec import ModelSpec

# The prior scores each of a stream's first cases, and then one in so many.
_ALL_SAMPLED = 200
_ALL_SAMPLED_IN_A_PART = 50
#: It is a prime, so that it does not fall in step with a stream that takes its sources in turn.
SAMPLE_STRIDE = 31


class BatchResult(NamedTuple):
    """What the learn stage made of some cases."""

    #: With the errors that it found.
    cases: CaseBatch
    #: From before each case was learned. None if all were rejected before they got here.
    diagnoses: Diagnoses | None = None
    #: For a sample of the learned cases, the log loss of the model and that of the prior.
    sampled_losses: Sequence[tuple[float, float]] = ()


def sampled(before: int, count: int, first: int = _ALL_SAMPLED) -> list[int]:
    """Which of the next `count` cases to sample: all of a stream's `first`, and then at a
    stride.
    """
    head = min(max(first - before, 0), count)
    next_at_stride = head + -(before + head) % SAMPLE_STRIDE
    return [*range(head), *range(next_at_stride, count, SAMPLE_STRIDE)]


class LearnStage:
    """Owns the model's parameters, its scores and its drift alarms. See restoring.py for the way
    back from a snapshot."""

    def __init__(self, spec: ModelSpec, learner: Learner, scores: Mapping[str, Scores]) -> None:
        self._spec = spec
        self.learner = learner
        self.engine = engine_of(learner)
        if spec.is_shared:
            self.engine.prepare_to_share(spec.prior.fleet)
        self.scorer = Scorer(spec.prior, list(dict.fromkeys(spec.targets)), spec.scores_all, scores)
        self.survey = BlankSurvey(spec.unfolded_prior)
        if spec.reported:  # load the scorer's kernel now, so that no case waits for it
            width = sum(len(spec.prior[name].states) for name in spec.reported)
            self.scorer.calibrated(self.engine, np.zeros((1, width)), spec.reported)

    def save(self, borrow: bool) -> dict[str, Any]:
        """This stage's fields of a `Snapshot`. `borrow` is as in `Processor.snapshot`."""
        engine = self.engine
        reviewer = engine.reviewer
        network = engine.structure.with_parameters(engine.rows.mean, engine.rows.sigma)
        has_recorded_prior = any(node.effective_prior for node in network.nodes)
        effective_prior = b""
        if reviewer.learns_trust or any(windows(network)) or has_recorded_prior:
            effective_prior = packed_effective_prior(
                reviewer.ledger.effective_prior, reviewer.ledger.ceiling
            )
        scores = self.scorer.scores
        return packed_parameters(network) | {
            "prior": self._packed_prior,
            "held_prior": effective_prior,
            "weight_learned": reviewer.weight,
            "drift": Drift.of(engine.drift, engine.rows.sigma),
            "scores": {name: own.stored() for name, own in scores.items() if own.labelled},
            "fleet": None if engine.members is None else fleets.stored(engine.members, borrow),
        }

    def run(self, cases: CaseBatch, purpose: Purpose) -> BatchResult:
        """Diagnose the cases, and learn them if that is their purpose."""
        if all(cases.error):
            return BatchResult(cases)
        members = self.engine.members
        if members is None:
            return self._run(cases, purpose, None)
        members_before = len(members)
        result = self._run(cases, purpose, fleets.enrol(cases, purpose, members))
        fleets.settle(result.cases, purpose, members, members_before)
        return result

    @cached_property
    def _packed_prior(self) -> bytes:
        return packed_prior(self.engine.reviewer.expert)

    def _run(self, cases: CaseBatch, purpose: Purpose, slots: Integers | None) -> BatchResult:
        """In a fleet, `slots` are those of the cases' members."""
        spec = self._spec
        engine = self.engine
        targets = spec.reported
        learned_before = engine.learned
        encoded = engine.encode(cases)
        if slots is not None:
            encoded.cases.members[:] = slots
        if spec.predicts:
            hide(engine, encoded, targets)
        is_scored = purpose.is_learning and not spec.predicts
        unread = () if is_scored else engine.labels(targets)
        diagnoses = diagnose(
            engine,
            encoded,
            targets,
            self.scorer,
            score=is_scored,
            learn=is_scored and not spec.frozen,
            unread=unread,
            vectorized=spec.frozen,
        )
        if is_scored:
            self.survey.add(encoded.cases)

        errors: dict[int, CaseError] = dict(diagnoses.errors)
        for row, error in errors.items():
            if isinstance(error, ImpossibleCaseError):
                case = spelled_out(self.learner, cases.slice(row, row + 1), unread)
                errors[row] = with_contradiction(case, error)
        losses = self._sampled_losses(encoded, diagnoses, learned_before)
        return BatchResult(cases.rejecting(errors), diagnoses, losses)

    def _sampled_losses(
        self, encoded: EncodedBatch, diagnoses: Diagnoses, learned_before: int
    ) -> list[tuple[float, float]]:
        count = self.engine.learned - learned_before
        first = _ALL_SAMPLED_IN_A_PART if self._spec.spread else _ALL_SAMPLED
        sample = sampled(learned_before, count, first)
        if not sample:
            return []
        learned_rows = np.delete(np.arange(len(diagnoses.posteriors)), list(diagnoses.errors))
        rows = learned_rows[sample]
        by_prior = self.engine.log_likelihoods_by_prior(EncodedBatch(encoded.cases.taken(rows), {}))
        return [
            (-diagnoses.log_likelihoods[row], -log_likelihood)
            for row, log_likelihood in zip(rows.tolist(), by_prior, strict=True)
            if log_likelihood > -math.inf
        ]
