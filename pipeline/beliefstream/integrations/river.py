"""A River classifier."""

import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from copy import deepcopy
from typing import Any

from beliefstream.cases.events import checked_weight
from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning, quoted
from beliefstream.common.extras import needing
from beliefstream.drafting.naive import STARTING_ESS
from beliefstream.integrations.classifying import (
    Case,
    GivenNetwork,
    drafted_network,
    given_network,
    state_of,
    without_new_values,
)
from beliefstream.io.logs.cells import cell_of
from beliefstream.io.networks.renaming import unused
from beliefstream.model.dicts import network_from_dict, network_to_dict
from beliefstream.model.learner import Learner, with_window
from beliefstream.model.loading import with_trust
from beliefstream.model.pooling import revise
from beliefstream.network.model import Network
from beliefstream.network.spelling import Names, is_null

with needing("river"):
    from river.base import Classifier

_FIRST_DRAFT = 8
_DRAFT_GROWTH = 4


class NetworkClassifier(Classifier):  # type: ignore[misc]
    """Diagnoses one node of a Bayesian network, which learns from each case.

    Parameters
    ----------
    network
        A `Network` or its path. By default, the one that `init` would draft from the first cases.
    target
        The node that `y` gives. By default, the network's own target.
    rule
        As for `Learner`, and so are `window` and `trust`.
    bins
        As for `init`, and so is `blank`. They serve only where no network is given.
    draft_from
        Where no network is given, so many cases are kept, and the network is drafted afresh as they come.
        After that, its nodes and their states are settled, though new labels are still taken in.

    Attributes
    ----------
    learner
        The model, to be saved or asked other questions. It is None until there is a network.
    """

    def __init__(
        self,
        network: GivenNetwork | None = None,
        target: str | None = None,
        rule: str = "auto",
        window: float | None = None,
        trust: str | None = None,
        bins: int = 4,
        blank: str | None = None,
        draft_from: int = 1000,
    ) -> None:
        self.network = network
        self.target = target
        self.rule = rule
        self.window = window
        self.trust = trust
        self.bins = bins
        self.blank = blank
        self.draft_from = draft_from
        self.learner: Learner | None = None
        self._target = ""
        self._nodes = Names(())
        self._prior: Network | None = None
        self._labels: dict[str, Hashable] = {}  # by state
        self._counts = Counter[str]()
        self._kept: list[tuple[Case, str, float]] | None = [] if network is None else None
        self._next_draft = min(_FIRST_DRAFT, draft_from)
        if network is not None:
            prior, self._target = given_network(network, target)
            self._start(prior)

    @property
    def _multiclass(self) -> bool:
        return True

    def learn_one(self, x: Mapping[Hashable, Any], y: Hashable, w: float = 1.0) -> None:
        """Features that are no node are ignored, and so is `y` if it is None."""
        weight = checked_weight(w)
        if is_null(y) or y != y:
            if self.learner:
                self.learner.learn_one(self._case(x), weight=weight)
            return
        state = self._state(y)
        if self.learner:
            self.learner.learn_one(self._case(x) | {self._target: state}, weight=weight)
        self._labels.setdefault(state, y)
        self._counts[state] += 1
        if self._kept is not None:
            self._kept.append(
                ({str(name): deepcopy(x[name]) for name in sorted(x, key=str)}, state, weight)
            )
            if len(self._kept) >= self._next_draft and len(self._labels) > 1:
                self._draft(self._kept)
            elif len(self._kept) > self.draft_from:  # one label so far, and nothing to draft from
                del self._kept[0]

    def predict_proba_one(self, x: Mapping[Hashable, Any], **_: Any) -> dict[Hashable, float]:
        """By label, or by a state's name until it has been a label. Before there is a network, the labels' shares."""
        if self.learner is None:
            return {
                self._labels[state]: count / self._counts.total()
                for state, count in self._counts.items()
            }
        posterior = self.learner.query(self._case(x), [self._target]).posteriors[self._target]
        return {self._labels.get(state, state): chance for state, chance in posterior.items()}

    def _state(self, label: Hashable) -> str:
        if self.network is not None and self._prior:
            return state_of(self._prior[self._target], label)
        state = next(
            (state for state, known in self._labels.items() if known == label), cell_of(label)
        )
        if not state or self._labels.get(state, label) != label:
            raise BeliefstreamError(
                f"the label {quoted(label)} is empty as text, or the same as another. Rename it"
            )
        if self.learner and self._prior and state not in self._prior[self._target].states:
            prior = _with_label(self._prior, state)
            self._start(
                prior, revise(self._prior, self.learner, prior).network, self.learner.learned
            )
        return state

    def _case(self, x: Mapping[Hashable, Any]) -> Case:
        assert self.learner
        matched = ((self._nodes.matching(str(name)), value) for name, value in x.items())
        case = {
            nodes[0]: value
            for nodes, value in matched
            if len(nodes) == 1 and nodes[0] != self._target
        }
        return case if self.network is not None else without_new_values(self.learner, [case])[0]

    def _start(self, prior: Network, model: Network | None = None, learned: int = 0) -> None:
        prior = with_trust(with_window(prior, self.window), self.trust)
        self.learner = Learner(model or prior, self.rule, prior=prior, learned=learned)
        self._prior, self._nodes = prior, Names(prior.index)

    def _draft(self, kept: list[tuple[Case, str, float]]) -> None:
        is_last = len(kept) >= self.draft_from
        self._target = self.target or unused("y", {name for x, _, _ in kept for name in x})
        with warnings.catch_warnings(
            action="ignore" if not is_last else None, category=BeliefstreamWarning
        ):
            cases = [x | {self._target: state} for x, state, _ in kept]
            prior = drafted_network(cases, self._target, list(self._labels), self.bins, self.blank)
            self._start(prior)
            assert self.learner
            cases = [self._case(dict(x.items())) | {self._target: state} for x, state, _ in kept]
            self.learner.learn_many(cases, weights=[weight for *_, weight in kept])
        self._next_draft = min(len(kept) * _DRAFT_GROWTH, self.draft_from)
        self._kept = None if is_last else kept


def _with_label(prior: Network, label: str) -> Network:
    """A drafted network with one more state in its target. Its rows are alike under every state."""
    document = network_to_dict(prior)
    (target,) = prior.targets
    first = prior[target].states[0]
    for node in document["nodes"]:
        for rows in (node["rows"], node.get("recorded", [])):
            like = [row for row in rows if row.get("given", {}).get(target) == first]
            rows += [row | {"given": row["given"] | {target: label}} for row in like]
        if node["name"] == target:
            states = node["states"] = [*node["states"], label]
            node["rows"] = [{"p": dict.fromkeys(states[1:], 1 / len(states)), "ess": STARTING_ESS}]
    return network_from_dict(document)
