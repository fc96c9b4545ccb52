"""A classifier with River's interface, which learns one case at a time."""

import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from copy import deepcopy
from typing import Any, Literal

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

# Without a given network, one is drafted after this many cases, and again each time that the cases
# have grown by this factor.
_FIRST_DRAFT = 8
_DRAFT_GROWTH = 4


class NetworkClassifier(Classifier):  # type: ignore[misc]
    """A River classifier that diagnoses one node of a Bayesian network.

    Parameters
    ----------
    network
        A `Network`, or the path of its file. By default, a network is drafted from the first cases,
        as `init` would draft it.
    target
        The node whose state `y` gives. By default, the network's own target.
    rule, window, trust
        As in `Learner`.
    bins, blank
        As in `beliefstream.draft`. They are used only if no network is given.
    draft_from
        If no network is given, this many cases are kept, and the network is drafted again as they
        arrive. After that its nodes and their states are fixed, except that the target still gains
        a state for each new label.

    Attributes
    ----------
    learner
        The model, which you can save or ask other questions. It is None until there is a network.

    Examples
    --------
    >>> from beliefstream.integrations.river import NetworkClassifier
    >>> model = NetworkClassifier("examples/clinic.yaml", target="flu")
    >>> round(model.predict_proba_one({"fever": "high"})["present"], 2)
    0.85
    >>> model.learn_one({"fever": "high", "test": "positive"}, "present")
    >>> model.predict_one({"fever": "absent"})
    'absent'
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
        # The cases to draft from, each with its state and weight. None once the network is fixed.
        self._kept: list[tuple[Case, str, float]] | None = [] if network is None else None
        self._next_draft = min(_FIRST_DRAFT, draft_from)
        if network is not None:
            prior, self._target = given_network(network, target)
            self._start(prior)

    @property
    def _multiclass(self) -> bool:
        return True

    def learn_one(self, x: Mapping[Hashable, Any], y: Hashable, w: float = 1.0) -> None:
        """Learn one case.

        Parameters
        ----------
        x
            The findings, by node. Features that match no node are ignored.
        y
            The label. If it is None or NaN, the case is learned without a label.
        w
            The case's weight.
        """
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
            findings = {str(name): deepcopy(x[name]) for name in sorted(x, key=str)}
            self._kept.append((findings, state, weight))
            if len(self._kept) >= self._next_draft and len(self._labels) > 1:
                self._draft(self._kept)
            elif len(self._kept) > self.draft_from:  # one label so far, and nothing to draft from
                del self._kept[0]

    def predict_proba_one(self, x: Mapping[Hashable, Any], **_: Any) -> dict[Hashable, float]:
        """Diagnose one case, without learning it.

        Parameters
        ----------
        x
            The findings, by node. Features that match no node are ignored.

        Returns
        -------
        dict
            The probability of each label. A state that has not yet been a label goes by its own
            name. Until there is a network, these are the labels' frequencies so far.
        """
        if self.learner is None:
            return {
                self._labels[state]: count / self._counts.total()
                for state, count in self._counts.items()
            }
        posterior = self.learner.query(self._case(x), [self._target]).posteriors[self._target]
        return {self._labels.get(state, state): chance for state, chance in posterior.items()}

    def _state(self, label: Hashable) -> str:
        """Return the state that a label stands for. A drafted target gains one for a new label."""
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
            revision = revise(self._prior, self.learner, prior)
            self._start(prior, revision.network, self.learner.learned)
        return state

    def _case(self, x: Mapping[Hashable, Any]) -> Case:
        """Turn features into findings. Those that match no single node are left out."""
        assert self.learner
        matched = ((self._nodes.matching(str(name)), value) for name, value in x.items())
        case = {
            nodes[0]: value
            for nodes, value in matched
            if len(nodes) == 1 and nodes[0] != self._target
        }
        return case if self.network is not None else without_new_values(self.learner, [case])[0]

    def _start(self, prior: Network, model: Network | None = None, learned: int = 0) -> None:
        """Make a new learner, which starts from `model` if one is given, and else from `prior`."""
        prior = with_trust(with_window(prior, self.window), self.trust)
        self.learner = Learner(model or prior, self.rule, prior=prior, learned=learned)
        self._prior = prior
        self._nodes = Names(prior.index)

    def _draft(self, kept: list[tuple[Case, str, float]]) -> None:
        """Draft a network from the kept cases, and learn them again with it."""
        is_last = len(kept) >= self.draft_from
        self._target = self.target or unused("y", {name for x, _, _ in kept for name in x})
        # Only the last draft's warnings are about the network that the user ends up with.
        action: Literal["ignore"] | None = None if is_last else "ignore"
        with warnings.catch_warnings(action=action, category=BeliefstreamWarning):
            cases = [x | {self._target: state} for x, state, _ in kept]
            prior = drafted_network(cases, self._target, list(self._labels), self.bins, self.blank)
            self._start(prior)
            assert self.learner
            cases = [self._case(dict(x.items())) | {self._target: state} for x, state, _ in kept]
            self.learner.learn_many(cases, weights=[weight for *_, weight in kept])
        self._next_draft = min(len(kept) * _DRAFT_GROWTH, self.draft_from)
        self._kept = None if is_last else kept


def _with_label(prior: Network, label: str) -> Network:
    """Add a state to the target of a drafted network.

    A draft's rows are the same under every state of the target, so those of the first state are
    copied for the new one.
    """
    document = network_to_dict(prior)
    (target,) = prior.targets
    first = prior[target].states[0]
    for node in document["nodes"]:
        for rows in (node["rows"], node.get("recorded", [])):
            templates = [row for row in rows if row.get("given", {}).get(target) == first]
            rows += [row | {"given": row["given"] | {target: label}} for row in templates]
        if node["name"] == target:
            states = node["states"] = [*node["states"], label]
            node["rows"] = [{"p": dict.fromkeys(states[1:], 1 / len(states)), "ess": STARTING_ESS}]
    return network_from_dict(document)
