"""The third stage: the kernel predicts each case and learns it, and the frozen prior scores a sample."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from beliefstream.diagnosis.findings import spelled_out
from beliefstream.errors import ImpossibleCaseError
from beliefstream.inference.evidence import Evidence
from beliefstream.learning.learner import Learner, engine_of
from beliefstream.network.model import Floats
from beliefstream.stream.diagnosing import with_contradiction
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.ticket import LEARNING, Run

# The prior scores each of the first cases, and then one in so many.
_ALL_SAMPLED = 200
# It is a prime, so that it does not fall in step with a stream that takes its sources in turn.
SAMPLE_STRIDE = 31


class Lesson(NamedTuple):
    """What came of a run. ln P(e) and the posteriors have a line for each ticket, from before it was learned."""

    log_likelihoods: Sequence[float] = ()
    posteriors: Floats | None = None
    #: The cases that were learned, and how many had been before them.
    learned: Sequence[Evidence] = ()
    before: int = 0
    #: The log loss of the model and of the prior, for a sample of those.
    sampled: Sequence[tuple[float, float]] = ()


def sampled(before: int, count: int, first: int = _ALL_SAMPLED) -> list[int]:
    """Which of `count` cases to sample after `before` others: all of a stream's `first`, then at a stride."""
    head = min(max(first - before, 0), count)
    return [*range(head), *range(head + -(before + head) % SAMPLE_STRIDE, count, SAMPLE_STRIDE)]


def learn(run: Run, learner: Learner, spec: ModelSpec) -> Lesson:
    if run[0].error:
        return Lesson()
    engine = engine_of(learner)
    cases, before = [ticket.evidence for ticket in run], engine.learned
    learns = run[0].purpose in LEARNING and not spec.frozen
    batch, targets = engine.encode(cases), spec.reported
    unread = () if run[0].purpose in LEARNING else engine.labels(targets)
    log_likelihoods, posteriors, errors, _ = (
        engine.learn(batch, targets) if learns else engine.diagnose(batch, targets, unread)
    )
    for index, error in errors.items():
        is_impossible = isinstance(error, ImpossibleCaseError)
        run[index].error = (
            with_contradiction(spelled_out(learner, cases[index], unread), error) if is_impossible else error
        )
    if not learns:
        return Lesson(log_likelihoods, posteriors)

    good = [index for index in range(len(run)) if index not in errors] if errors else range(len(run))
    sample = [good[at] for at in sampled(before, len(good))]
    scores = engine.prior_log_likelihoods(cases[index] for index in sample) if sample else []
    losses = [(-log_likelihoods[at], -score) for at, score in zip(sample, scores, strict=True) if score > -math.inf]
    return Lesson(log_likelihoods, posteriors, [cases[index] for index in good] if errors else cases, before, losses)
