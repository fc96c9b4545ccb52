"""Cases that do not add up: what contradicts in an impossible one, and which to set aside for review."""

from contextlib import suppress

from beliefstream.diagnosis.conflict import conflict, contradiction
from beliefstream.errors import CaseError, ImpossibleCaseError, listing
from beliefstream.inference.evidence import Evidence
from beliefstream.learning.learner import Learner


def with_contradiction(learner: Learner, evidence: Evidence, error: ImpossibleCaseError) -> CaseError:
    """The error with the findings to blame. Zeros never move, so it does not matter when this is asked."""
    with suppress(CaseError):  # a finding that allows no state may hide a mistake in a later one
        if found := contradiction(learner, evidence):
            among = "" if found["minimal"] else "some of "
            message = f"{error}. The contradiction lies in {among}the findings on {listing(found['nodes'], most=20)}"
            return CaseError(message, error.code, contradiction=dict(found))
    return error


def set_aside(learner: Learner, evidence: Evidence, threshold: float) -> CaseError | None:
    """Why the case is not to be learned, if its conflict is above the threshold."""
    with suppress(CaseError):  # running the case reports it
        if (value := conflict(learner, evidence)) > threshold:
            return CaseError(
                f"the findings conflict by {value:.3g} nats, above --max-conflict {threshold:g}. "
                'Check them, and if they are right send the case again with "reviewed": true',
                "conflict",
            )
    return None
