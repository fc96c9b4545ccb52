"""The second stage: what must be asked of the model before a case may move it.

That is how much its findings conflict, under `--max-conflict`, and any explanation that it asks
for. Its posteriors come from the learn stage, as the pass that learns a case predicts it first.
"""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from typing import Any

from beliefstream.cases.batch import CaseBatch
from beliefstream.common.errors import CaseError, listing, quoted, suggestion
from beliefstream.diagnosis.conflict import conflict, contradiction
from beliefstream.diagnosis.explanation import explanation_of
from beliefstream.diagnosis.findings import SpelledOut, spelled_out
from beliefstream.model.learner import Learner, engine_of
from beliefstream.stream.outcomes import Purpose
from beliefstream.stream.spec import ModelSpec

Explanation = Mapping[str, Any]


class DiagnoseStage:
    """It has no state of its own. A case that needs it is a group by itself."""

    def __init__(self, spec: ModelSpec, learner: Learner) -> None:
        self._spec = spec
        self._learner = learner

    def limit(self, batch: CaseBatch, start: int, stop: int) -> int:
        """Where a group has to end. A case's conflict depends on all that was learned before."""
        return stop if self._spec.stream.max_conflict is None else start

    def run(self, cases: CaseBatch, purpose: Purpose) -> tuple[CaseBatch, Explanation | None]:
        """The cases with any that is set aside rejected, and the explanation, if one is wanted."""
        target = cases.explain[0]
        threshold = self._spec.stream.max_conflict
        if cases.reviewed[0] or not purpose.is_learning:
            threshold = None
        if cases.error[0] or (target is None and threshold is None):
            return cases, None
        if target is not None and target not in self._spec.prior.index:
            remedy = suggestion(target, self._spec.prior.index)
            message = f"`explain`: unknown node {quoted(target)}. {remedy}"
            return cases.rejecting({0: CaseError(message, "unknown_node")}), None

        members = engine_of(self._learner).members
        with nullcontext() if members is None else members.loaded(cases.member[0]):
            error = None if threshold is None else self._conflict_above(threshold, cases)
            if error:
                return cases.rejecting({0: error}), None
            return cases, None if target is None else self._explained(cases, target)

    def _conflict_above(self, threshold: float, case: CaseBatch) -> CaseError | None:
        with suppress(CaseError):  # the learn stage reports a bad case
            spelled = spelled_out(self._learner, case)
            nats = conflict(spelled.learner, spelled.findings)
            if nats > threshold:
                return CaseError(
                    f"the findings conflict by {nats:.3g} nats, above --max-conflict "
                    f"{threshold:g}. Check them, and if they are right send the case again with "
                    '"reviewed": true',
                    "conflict",
                )
        return None

    def _explained(self, case: CaseBatch, target: str) -> Explanation | None:
        if self._spec.results:
            with suppress(CaseError):  # the learn stage reports a bad case
                return explanation_of(self._learner, case, target)
        return None


def with_contradiction(case: SpelledOut, error: CaseError) -> CaseError:
    """An impossible case's error, with the findings to blame.

    Zeros never move, so it does not matter whether this is asked before or after learning.
    """
    with suppress(CaseError):  # a finding that allows no state may hide a mistake in a later one
        found = contradiction(case.learner, case.evidence)
        if found:
            among = "" if found["minimal"] else "some of "
            nodes = listing(found["nodes"], most=20)
            message = f"{error}. The contradiction lies in {among}the findings on {nodes}"
            return CaseError(message, error.code, contradiction=dict(found))
    return error
