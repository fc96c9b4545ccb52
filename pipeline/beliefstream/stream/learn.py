"""The third stage: the kernel predicts each case and learns it, and the diagnosis and the prior are scored."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beliefstream.cases.encoding import UNOBSERVED, Evidence
from beliefstream.common.errors import ImpossibleCaseError
from beliefstream.diagnosis.findings import spelled_out
from beliefstream.evaluation.calibration import FEWEST_LABELS
from beliefstream.evaluation.missingness import BlankSurvey
from beliefstream.evaluation.scorer import Scorer, Scores
from beliefstream.learning.engine import EncodedBatch
from beliefstream.model.learner import Learner, engine_of
from beliefstream.network.model import Floats, Integers
from beliefstream.stream.diagnose import with_contradiction
from beliefstream.stream.snapshot import packed_prior
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.ticket import LEARNING, BlockRun, Run

# The prior scores each of the first cases, and then one in so many.
_ALL_SAMPLED = 200
_ALL_SAMPLED_IN_A_PART = 50
# It is a prime, so that it does not fall in step with a stream that takes its sources in turn.
SAMPLE_STRIDE = 31


class Lesson(NamedTuple):
    """What came of a run. ln P(e) and the posteriors have a line for each ticket, from before it was learned."""

    log_likelihoods: Sequence[float] = ()
    posteriors: Floats | None = None
    #: The calibrated posteriors of the last tickets: those for which enough labels had been seen.
    calibrated: Floats | None = None
    #: The cases that were learned, and how many had been before them.
    learned: Sequence[Evidence] = ()
    before: int = 0
    #: The log loss of the model and of the prior, for a sample of those.
    sampled: Sequence[tuple[float, float]] = ()


def sampled(before: int, count: int, first: int = _ALL_SAMPLED) -> list[int]:
    """Which of `count` cases to sample after `before` others: all of a stream's `first`, then at a stride."""
    head = min(max(first - before, 0), count)
    return [*range(head), *range(head + -(before + head) % SAMPLE_STRIDE, count, SAMPLE_STRIDE)]


class Teacher:
    def __init__(self, spec: ModelSpec, learner: Learner, scores: Mapping[str, Scores]) -> None:
        self._spec = spec
        self.learner = learner
        self.engine = engine_of(learner)
        if spec.is_shared:
            self.engine.prepare_to_share(spec.prior.fleet)
        self.scorer = Scorer(spec.prior, list(dict.fromkeys(spec.targets)), spec.scores_all, scores)
        self.survey = BlankSurvey(spec.whole)
        if spec.reported:  # so that no case waits for the kernel
            width = sum(len(spec.prior[name].states) for name in spec.reported)
            self.scorer.calibrated(self.engine, np.zeros((1, width)), spec.reported)

    @cached_property
    def packed_prior(self) -> bytes:
        return packed_prior(self.engine.reviewer.expert)

    def teach(self, run: Run, slots: Integers | None = None) -> Lesson:
        """In a fleet, `slots` are those of the cases' members."""
        if run[0].error:
            return Lesson()
        spec = self._spec
        engine = self.engine
        is_finished = run[0].purpose in LEARNING
        cases: Sequence[Evidence] = (
            run.block if isinstance(run, BlockRun) else [ticket.evidence for ticket in run]
        )
        before = engine.learned
        targets = spec.reported
        batch = engine.encode(cases)
        unread = () if is_finished and not spec.predicts else engine.labels(targets)
        if slots is not None:
            batch.cases.members[:] = slots
        if spec.predicts:
            batch.cases.findings[:, [spec.prior.index[name] for name in targets]] = UNOBSERVED
        if is_finished and not spec.predicts:
            answers, calibrated = self.scorer.run(engine, batch, targets, learn=not spec.frozen)
            self.survey.add(batch.cases)
        else:
            answers = engine.diagnose(batch, targets, unread, vectorized=spec.frozen)
            calibrated = self.scorer.calibrated(engine, answers.posteriors, targets)
        log_likelihoods, posteriors, errors, _ = answers
        for index, error in errors.items():
            if isinstance(error, ImpossibleCaseError):
                error = with_contradiction(spelled_out(self.learner, cases[index], unread), error)
            run[index].error = error
        first = int(np.searchsorted(calibrated.labels, FEWEST_LABELS))
        lesson = Lesson(
            log_likelihoods, posteriors, calibrated.posteriors[first:] if first < len(run) else None
        )
        if engine.learned == before:
            return lesson

        good = (
            [index for index in range(len(run)) if index not in errors]
            if errors
            else range(len(run))
        )
        sample = [
            good[at]
            for at in sampled(
                before, len(good), _ALL_SAMPLED_IN_A_PART if spec.spread else _ALL_SAMPLED
            )
        ]
        scores = (
            engine.prior_log_likelihoods(EncodedBatch(batch.cases.taken(np.array(sample)), {}))
            if sample
            else []
        )
        losses = [
            (-log_likelihoods[at], -it)
            for at, it in zip(sample, scores, strict=True)
            if it > -math.inf
        ]
        return lesson._replace(
            learned=[cases[at] for at in good] if errors else cases, before=before, sampled=losses
        )
