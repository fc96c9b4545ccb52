"""The last stage: counts each case, and writes its result or its dead letter."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, cast

import numpy as np
import orjson

from beliefstream.common.errors import CaseError
from beliefstream.io.logs.templates import SLOT, Template, cut
from beliefstream.network.model import Floats
from beliefstream.stream.counts import Counts
from beliefstream.stream.events import payload_bytes
from beliefstream.stream.learn import Lesson
from beliefstream.stream.outcomes import (
    DeadLetter,
    Diagnoses,
    ExplainedResult,
    Outcome,
    Result,
    Written,
    dead_letter,
    serialize,
)
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.texts import posteriors_template
from beliefstream.stream.ticket import LEARNING, BlockRun, Run, Ticket


class Recorder:
    def __init__(self, spec: ModelSpec, counts: Counts, partition: int | None) -> None:
        self._spec = spec
        self._counts = counts
        self._partition = partition
        posteriors = posteriors_template({name: spec.prior[name].states for name in spec.reported})
        self._posteriors = Template(posteriors)
        slot = orjson.Fragment(SLOT)
        nested = orjson.Fragment(posteriors)
        result = Result(*cast(Any, (slot, spec.name, partition, slot, "learned", slot, nested)))
        self._plain_result = Template(serialize(result))
        result.calibrated = nested
        self._calibrated_result = Template(serialize(result))
        if spec.results:
            self._as_json(
                np.zeros((1, posteriors.count(SLOT)))
            )  # so that no case waits for the kernel

    def record(self, run: Run, lesson: Lesson, as_text: bool) -> Iterator[Outcome]:
        spec = self._spec
        counts = self._counts
        purpose = run[0].purpose
        tickets = run.tickets.items() if isinstance(run, BlockRun) else enumerate(run)
        rejected = {
            at: self._reject(ticket, ticket.error) for at, ticket in tickets if ticket.error
        }
        good = [at for at in range(len(run)) if at not in rejected] if rejected else range(len(run))
        if purpose in LEARNING and spec.predicts:  # no one asks for its losses
            counts.learned += len(good)
        elif purpose in LEARNING:
            counts.add_learned(
                [lesson.log_likelihoods[at] for at in good] if rejected else lesson.log_likelihoods
            )
        counts.expired += len(good) * (purpose == "expired")
        counts.diagnosed += len(good) * (purpose == "diagnosed")
        for losses in lesson.sampled:
            counts.add_sampled(*losses)
        if good and spec.results and not spec.predicts:
            is_uniform = not rejected and (
                lesson.calibrated is None or len(lesson.calibrated) == len(run)
            )
            if as_text and is_uniform and isinstance(run, BlockRun):
                yield self._written(run, lesson)
            else:
                yield from self._results(run, lesson, rejected)
            return
        yield from map(rejected.__getitem__, sorted(rejected))
        if good and spec.predicts and purpose != "held":
            yield _diagnoses(run, lesson, good)

    def _reject(self, ticket: Ticket, error: CaseError) -> DeadLetter:
        self._counts.add_rejected(error.code)
        position = ticket.event.position
        payload = payload_bytes(ticket.event.payload)
        return dead_letter(
            self._spec.name, self._partition, position, payload, error, ticket.case.id
        )

    def _as_json(self, posteriors: Floats) -> Iterator[orjson.Fragment]:
        return map(orjson.Fragment, cut(*self._posteriors.filled(len(posteriors), [posteriors])))

    def _written(self, run: BlockRun, lesson: Lesson) -> Written:
        ids, positions = _ids_and_positions(run)
        numbers = [
            it
            for it in (lesson.log_likelihoods, lesson.posteriors, lesson.calibrated)
            if it is not None
        ]
        template = self._plain_result if lesson.calibrated is None else self._calibrated_result
        return Written(positions, cut(*template.filled(len(run), [ids, list(positions), *numbers])))

    def _results(
        self, run: Run, lesson: Lesson, rejected: Mapping[int, DeadLetter]
    ) -> Sequence[Outcome]:
        assert lesson.posteriors is not None
        (ids, positions) = _ids_and_positions(run)
        posteriors = self._as_json(lesson.posteriors)
        model = repeat(self._spec.name)
        partition = repeat(self._partition)
        purpose = repeat(run[0].purpose)
        results: list[Any] = list(
            map(
                Result,
                ids,
                model,
                partition,
                positions,
                purpose,
                lesson.log_likelihoods,
                posteriors,
            )
        )
        for at, ticket in enumerate(() if isinstance(run, BlockRun) else run):
            if ticket.explanation is not None:
                results[at] = ExplainedResult(**vars(results[at]), explanation=ticket.explanation)
            if ticket.case.source is not None:
                results[at].source = ticket.case.source
            if ticket.case.member is not None:
                results[at].member = ticket.case.member
        if lesson.calibrated is not None:
            for result, text in zip(
                results[-len(lesson.calibrated) :], self._as_json(lesson.calibrated), strict=False
            ):
                result.calibrated = text
        for at, letter in rejected.items():
            results[at] = letter
        return results


def _ids_and_positions(run: Run) -> tuple[Sequence[str | int | None], Sequence[int]]:
    if isinstance(run, BlockRun):
        return run.block.ids or [None] * len(run), run.block.positions
    return [ticket.case.id for ticket in run], [ticket.event.position for ticket in run]


def _diagnoses(run: Run, lesson: Lesson, good: Sequence[int]) -> Diagnoses:
    assert lesson.posteriors is not None
    calibrated = lesson.posteriors.copy()
    (ids, positions) = _ids_and_positions(run)
    if lesson.calibrated is not None:
        calibrated[len(run) - len(lesson.calibrated) :] = lesson.calibrated
    if len(good) == len(run):
        return Diagnoses(ids, positions, lesson.posteriors, calibrated)
    rows = list(good)
    return Diagnoses(
        [ids[at] for at in rows],
        [positions[at] for at in rows],
        lesson.posteriors[rows],
        calibrated[rows],
    )
