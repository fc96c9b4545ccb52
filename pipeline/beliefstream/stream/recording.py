"""The last stage: counts each case, and writes its result or its dead letter."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, repeat

import numpy as np

from beliefstream.errors import CaseError
from beliefstream.stream.counts import Counts
from beliefstream.stream.events import payload_bytes
from beliefstream.stream.learning import Lesson
from beliefstream.stream.outcomes import (
    DeadLetter,
    Diagnoses,
    ExplainedResult,
    Outcome,
    Result,
    dead_letter,
)
from beliefstream.stream.posterior_text import PosteriorWriter
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.ticket import LEARNING, BlockRun, Run, Ticket


class Recorder:
    def __init__(self, spec: ModelSpec, counts: Counts, partition: int | None) -> None:
        self._spec, self._counts, self._partition = spec, counts, partition
        self._as_json = PosteriorWriter({name: spec.prior[name].states for name in spec.reported})

    def record(self, run: Run, lesson: Lesson) -> Iterator[Outcome]:
        spec, counts, purpose = self._spec, self._counts, run[0].purpose
        tickets = run.tickets.items() if isinstance(run, BlockRun) else enumerate(run)
        rejected = {at: self._reject(ticket, ticket.error) for at, ticket in tickets if ticket.error}
        good = [at for at in range(len(run)) if at not in rejected] if rejected else range(len(run))
        if purpose in LEARNING:
            counts.add_learned([lesson.log_likelihoods[at] for at in good] if rejected else lesson.log_likelihoods)
        counts.expired += len(good) * (purpose == "expired")
        counts.diagnosed += len(good) * (purpose == "diagnosed")
        for losses in lesson.sampled:
            counts.add_sampled(*losses)
        if good and spec.results and not spec.predicts:
            yield from self._results(run, lesson, rejected)
            return
        yield from map(rejected.__getitem__, sorted(rejected))
        if good and spec.predicts and purpose != "held":
            yield _diagnoses(run, lesson, good)

    def _reject(self, ticket: Ticket, error: CaseError) -> DeadLetter:
        self._counts.add_rejected(error.code)
        position, payload = ticket.event.position, payload_bytes(ticket.event.payload)
        return dead_letter(self._spec.name, self._partition, position, payload, error, ticket.case.id)

    def _results(self, run: Run, lesson: Lesson, rejected: Mapping[int, DeadLetter]) -> Iterator[Outcome]:
        assert lesson.posteriors is not None
        model, partition, purpose = self._spec.name, self._partition, run[0].purpose
        calibrated: Iterable[object] = repeat(None)
        if lesson.calibrated is not None:
            calibrated = chain(repeat(None, len(run) - len(lesson.calibrated)), self._as_json(lesson.calibrated))
        answers = zip(run, lesson.log_likelihoods, self._as_json(lesson.posteriors), calibrated, strict=False)
        for at, (ticket, log_likelihood, posterior, adjusted) in enumerate(answers):
            if ticket.error:
                yield rejected[at]
                continue
            case = ticket.case
            fields = case.id, model, partition, ticket.event.position, purpose, log_likelihood, posterior
            result = Result(*fields) if ticket.explanation is None else ExplainedResult(*fields, ticket.explanation)
            if case.source is not None:
                result.source = case.source
            if case.member is not None:
                result.member = case.member
            if adjusted is not None:
                result.calibrated = adjusted
            yield result


def _diagnoses(run: Run, lesson: Lesson, good: Sequence[int]) -> Diagnoses:
    assert lesson.posteriors is not None
    calibrated, rows = lesson.posteriors.copy(), slice(None) if len(good) == len(run) else np.array(good)
    if lesson.calibrated is not None:
        calibrated[len(run) - len(lesson.calibrated) :] = lesson.calibrated
    if isinstance(run, BlockRun):
        ids: list[str | int | None] = [None] * len(good)
        positions = (run.block.start + np.arange(len(run)))[rows].tolist()
    else:
        ids, positions = [run[at].case.id for at in good], [run[at].event.position for at in good]
    return Diagnoses(ids, positions, lesson.posteriors[rows], calibrated[rows])
