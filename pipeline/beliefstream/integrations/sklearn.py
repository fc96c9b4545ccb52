"""A scikit-learn classifier."""

import math
from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any, Self

import numpy as np

from beliefstream.common.errors import CaseError, listing, quoted
from beliefstream.common.extras import needing
from beliefstream.integrations.classifying import (
    Case,
    GivenNetwork,
    drafted_network,
    given_network,
    without_new_values,
)
from beliefstream.integrations.labels import named_states, states_of_labels
from beliefstream.io.logs.cells import cell_of, cells_of
from beliefstream.io.logs.columns import match_columns, warn_of_ignored
from beliefstream.io.networks.renaming import unused
from beliefstream.model.evaluating import predict
from beliefstream.model.learner import Learner
from beliefstream.network.model import Floats, Network, Node

with needing("sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets, unique_labels
    from sklearn.utils.validation import (
        _check_sample_weight,
        assert_all_finite,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )

# In drafting, a row is seen as often as it weighs, up to this.
_MOST_REPEATS = 100


class NetworkClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Diagnoses one node of a Bayesian network, which learns each row once, in order.

    Parameters
    ----------
    network : Network or path, default=None
        By default, the one that `init` would draft from the first rows that are fitted.
    target : str, default=None
        The node that `y` gives. By default, the network's own target.
    rule, window, trust
        As for `Learner`.
    bins, blank, arcs
        As for `init`. They serve only where no network is given.
    states : list of str, default=None
        For a given network. Where the labels are whole numbers, the states that 0, 1, 2… stand for.
        Where they are text, states that are among `classes_` even if `y` lacks them.

    Attributes
    ----------
    classes_ : ndarray
        The labels. On a given network, text labels are joined by the target's other states if there is only one
        label, or if learning starts with `partial_fit` and no `classes`.
    learner_ : Learner
        The model, to be saved or asked other questions.
    target_ : str
        The node that it diagnoses.
    """

    def __init__(
        self,
        network: GivenNetwork | None = None,
        target: str | None = None,
        *,
        rule: str = "auto",
        window: float | None = None,
        trust: str | None = None,
        bins: int = 4,
        blank: str | None = None,
        arcs: int = 0,
        states: Sequence[str] | None = None,
    ) -> None:
        self.network = network
        self.target = target
        self.rule = rule
        self.window = window
        self.trust = trust
        self.bins = bins
        self.blank = blank
        self.arcs = arcs
        self.states = states

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "learner_")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Start from the prior, and learn the rows."""
        if hasattr(self, "learner_"):
            del self.learner_
        return self._learn(X, y, None, sample_weight, expects_more_labels=False)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn more rows. The first call needs `classes` only if its `y` lacks some."""
        return self._learn(X, y, classes, sample_weight, expects_more_labels=classes is None)

    def _learn(
        self, X: Any, y: Any, classes: Any, sample_weight: Any, expects_more_labels: bool
    ) -> Self:
        is_first = not hasattr(self, "learner_")
        label_name = getattr(y, "name", None)
        columns = self._columns(X, reset=is_first)
        y = column_or_1d(_required(y), warn=True)
        check_consistent_length(columns[0], y)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        weights = _check_sample_weight(
            sample_weight, y, dtype=np.float64, ensure_non_negative=True
        ).tolist()
        if is_first:
            self.classes_ = unique_labels(y if classes is None else classes)
            if self.network is None:
                network = self._drafted(columns, y, weights, label_name)
            else:
                network = self._given()
                self._choose_classes(network[self.target_], expects_more_labels)
            self.learner_ = Learner(network, self.rule, window=self.window, trust=self.trust)
        elif self.network is not None and isinstance(self.classes_[0], str):
            self._add_classes(unique_labels(y).tolist())
        labels = self._labels(y)
        cases = (
            case | {self.target_: label}
            for case, label in zip(self._cases(columns), labels, strict=True)
        )
        self.learner_.learn_many(cases, weights=None if sample_weight is None else weights)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """The posterior of each of `classes_`, given that it is one of them."""
        check_is_fitted(self)
        cases = self._cases(self._columns(X, reset=False))
        posteriors = predict(self.learner_, cases, [self.target_]).calibrated[self.target_]
        chosen = posteriors[
            :, [self._target_states.index(state) for state in self._states.values()]
        ]
        total = chosen.sum(axis=1, keepdims=True)
        shares: Floats = np.full_like(chosen, 1 / len(self._states))
        np.divide(chosen, total, out=shares, where=total > 0)
        return shares

    def predict(self, X: Any) -> Any:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _columns(self, X: Any, reset: bool) -> list[list[str]]:
        """As text, like a log's. A frame's columns keep their own types until then."""
        if (
            hasattr(X, "columns")
            and all(X.shape)
            and (hasattr(X, "iloc") or hasattr(X, "get_columns"))
        ):
            validate_data(self, X, reset=reset, skip_check_array=True)
            columns = [it for _, it in X.items()] if hasattr(X, "iloc") else X.get_columns()
        else:
            X = (
                np.array(X, dtype=object) if isinstance(X, list) else X
            )  # or its numbers and NaNs could turn to text
            columns = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False).T
        return [
            cells_of(column.tolist() if hasattr(column, "tolist") else column, str(column.dtype))
            for column in columns
        ]

    def _given(self) -> Network:
        assert self.network is not None
        network, self.target_ = given_network(self.network, self.target)
        features = {k: v for k, v in network.states.items() if k != self.target_}
        if hasattr(self, "feature_names_in_"):
            self._places = match_columns(list(self.feature_names_in_), features, "X")
            if not self._places:
                raise CaseError(
                    f"no column of X matches a node. Name them like {listing(features)}",
                    "unknown_node",
                )
            warn_of_ignored(
                np.delete(self.feature_names_in_, list(self._places.values())).tolist(), "X"
            )
        elif self.n_features_in_ == len(features):
            self._places = {name: position for position, name in enumerate(features)}
        else:
            raise CaseError(
                f"X has {self.n_features_in_} unnamed columns, and the network {len(features)} nodes beside its "
                f"target. Give a frame, or a column for each of {listing(features)} in that order",
                "malformed",
            )
        return network

    def _choose_classes(self, target: Node, expects_more_labels: bool) -> None:
        """Scorers such as `neg_log_loss` refuse a column for a class that `y` lacks, so `fit` adds none unasked."""
        self._target_states = target.states
        self._states = states_of_labels(target, self.classes_.tolist(), self.states)
        if not isinstance(self.classes_[0], str):
            return
        if self.states is not None:
            wanted = list(named_states(target, self.states).values())
        elif expects_more_labels or len(self.classes_) == 1:
            wanted = list(target.states)
        else:
            wanted = []
        lacking = [state for state in wanted if state not in self._states.values()]
        self._set_text_classes(target, [*self._states, *lacking])

    def _add_classes(self, labels: list[Any]) -> None:
        """A given network can learn any state of its target, also one that the first rows lacked."""
        new = [label for label in labels if isinstance(label, str) and label not in self._states]
        if new:
            self._set_text_classes(self.learner_.network[self.target_], [*self._states, *new])

    def _set_text_classes(self, target: Node, labels: list[str]) -> None:
        self._states = named_states(target, sorted(labels))
        self.classes_ = np.array(list(self._states), object)

    def _drafted(
        self, columns: list[list[str]], y: Any, weights: list[float], label_name: Any
    ) -> Network:
        if len(self.classes_) < 2:
            raise CaseError(
                "y has only one class. Give rows of two or more, or name them all in `classes`"
            )
        names = list(
            getattr(self, "feature_names_in_", [f"x{position}" for position in range(len(columns))])
        )
        self.target_ = self.target or unused(
            label_name if label_name and isinstance(label_name, str) else "y", {*names}
        )
        self._places = {
            name: position for position, name in enumerate(names) if name != self.target_
        }
        self._states = {label: cell_of(label) for label in self.classes_.tolist()}
        self._target_states = tuple(self._states.values())
        rows = zip(self._rows(columns), self._labels(y), weights, strict=True)
        repeated = (
            repeat(case | {self.target_: label}, min(math.ceil(it), _MOST_REPEATS))
            for case, label, it in rows
        )
        network = drafted_network(
            chain(*repeated), self.target_, self._target_states, self.bins, self.blank, self.arcs
        )
        self._places = {
            name: position for name, position in self._places.items() if name in network.index
        }
        return network

    def _labels(self, y: Any) -> list[str]:
        new = [label for label in unique_labels(y).tolist() if label not in self._states]
        if new:
            raise CaseError(
                f"y has the new label {quoted(new[0])}. Name all labels in the first call's `classes`"
            )
        return [self._states[label] for label in y.tolist()]

    def _rows(self, columns: Sequence[list[str]]) -> list[Case]:
        chosen = [(name, columns[position]) for name, position in self._places.items()]
        return [
            {name: cells[row] for name, cells in chosen if cells[row]}
            for row in range(len(columns[0]))
        ]

    def _cases(self, columns: Sequence[list[str]]) -> list[Case]:
        rows = self._rows(columns)
        return rows if self.network is not None else without_new_values(self.learner_, rows)


def _required(y: Any) -> Any:
    if y is None:
        raise CaseError(
            "NetworkClassifier requires y to be passed, but the target y is None", "malformed"
        )
    return y
