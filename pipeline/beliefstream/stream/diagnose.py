"""The second stage: what is asked of the model before a case may move it. An explanation, and its review."""

from contextlib import suppress

from beliefstream.common.errors import CaseError, listing, quoted, suggestion
from beliefstream.diagnosis.conflict import conflict, contradiction
from beliefstream.diagnosis.explanation import explain
from beliefstream.diagnosis.findings import SpelledOut, spelled_out
from beliefstream.model.learner import Learner
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.ticket import LEARNING, Run


def diagnose(run: Run, learner: Learner, spec: ModelSpec) -> None:
    """A ticket that needs this stage has a run to itself."""
    ticket = run[0]
    threshold = spec.stream.max_conflict
    target = ticket.case.explain
    if target is not None and target not in spec.prior.index:
        remedy = suggestion(target, spec.prior.index)
        ticket.error = CaseError(
            f"`explain`: unknown node {quoted(target)}. {remedy}", "unknown_node"
        )
    elif ticket.purpose in LEARNING and threshold is not None and not ticket.case.reviewed:
        ticket.error = _set_aside(spelled_out(learner, ticket.evidence), threshold)
    if target is not None and not ticket.error and spec.results:
        with suppress(CaseError):  # running the case reports it
            ticket.explanation = explain(learner, ticket.evidence, target)


def with_contradiction(case: SpelledOut, error: CaseError) -> CaseError:
    """The error with the findings to blame. Zeros never move, so it does not matter when this is asked."""
    with suppress(CaseError):  # a finding that allows no state may hide a mistake in a later one
        found = contradiction(case.learner, case.evidence)
        if found:
            among = "" if found["minimal"] else "some of "
            message = f"{error}. The contradiction lies in {among}the findings on {listing(found['nodes'], most=20)}"
            return CaseError(message, error.code, contradiction=dict(found))
    return error


def _set_aside(case: SpelledOut, threshold: float) -> CaseError | None:
    """Why the case is not to be learned, if its conflict is above the threshold."""
    with suppress(CaseError):  # running the case reports it
        value = conflict(case.learner, case.findings)
        if value > threshold:
            return CaseError(
                f"the findings conflict by {value:.3g} nats, above --max-conflict {threshold:g}. "
                'Check them, and if they are right send the case again with "reviewed": true',
                "conflict",
            )
    return None
