"""The last stage: counts each case, and writes its result or its dead letter."""

from collections.abc import Iterable, Iterator
from itertools import chain, repeat

from beliefstream.stream.counts import Counts
from beliefstream.stream.events import payload_bytes
from beliefstream.stream.learning import Lesson
from beliefstream.stream.outcomes import ExplainedResult, Outcome, PosteriorWriter, Result, dead_letter
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.ticket import LEARNING, Run


class Recorder:
    def __init__(self, spec: ModelSpec, counts: Counts, partition: int | None) -> None:
        self._spec, self._counts, self._partition = spec, counts, partition
        self._as_json = PosteriorWriter({name: spec.prior[name].states for name in spec.reported})

    def record(self, run: Run, lesson: Lesson) -> Iterator[Outcome]:
        counts, model, partition, results = self._counts, self._spec.name, self._partition, self._spec.results
        purpose = run[0].purpose
        is_learned = purpose in LEARNING
        posteriors = self._as_json(lesson.posteriors) if results and lesson.posteriors is not None else repeat(None)
        calibrated: Iterable[object] = repeat(None)
        if lesson.calibrated is not None:
            calibrated = chain(repeat(None, len(run) - len(lesson.calibrated)), self._as_json(lesson.calibrated))
        answers = zip(run, lesson.log_likelihoods or [0.0], posteriors, calibrated, strict=False)
        for ticket, log_likelihood, posterior, adjusted in answers:
            event, case = ticket.event, ticket.case
            if ticket.error:
                counts.add_rejected(ticket.error.code)
                yield dead_letter(model, partition, event.position, payload_bytes(event.payload), ticket.error, case.id)
                continue
            if is_learned:
                counts.add_learned(-log_likelihood)
                counts.expired += purpose == "expired"
            else:
                counts.diagnosed += purpose == "diagnosed"
            if results:
                fields = case.id, model, partition, event.position, purpose, log_likelihood, posterior
                result = Result(*fields) if ticket.explanation is None else ExplainedResult(*fields, ticket.explanation)
                if case.source is not None:
                    result.source = case.source
                if adjusted is not None:
                    result.calibrated = adjusted
                yield result
        for losses in lesson.sampled:
            counts.add_sampled(*losses)
