"""A classifier with scikit-learn's interface."""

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

# To draft a network, each row is repeated by its weight, up to this many times.
_MOST_REPEATS = 100


class NetworkClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn classifier that diagnoses one node of a Bayesian network.

    It learns each row once, in order.

    Parameters
    ----------
    network : Network or path, default=None
        The prior. By default, a network is drafted from the first rows that are fitted, as `init`
        would draft it.
    target : str, default=None
        The node whose state `y` gives. By default, the network's own target.
    rule, window, trust
        As in `Learner`.
    bins, blank, arcs
        As in `beliefstream.draft`. They are used only if no network is given.
    states : list of str, default=None
        Used only with a given network. If the labels are whole numbers, these are the states that
        0, 1, 2… stand for. If they are text, these states are in `classes_` even if `y` lacks them.

    Attributes
    ----------
    classes_ : ndarray
        The labels. With a given network and text labels, it also has the target's other states if
        `y` has only one label, or if learning starts with `partial_fit` and no `classes`.
    learner_ : Learner
        The model, which you can save or ask other questions.
    target_ : str
        The node that is diagnosed.

    Examples
    --------
    >>> from beliefstream.integrations.sklearn import NetworkClassifier
    >>> X = [["low"]] * 9 + [["high"]] * 3
    >>> y = ["sound"] * 9 + ["worn"] * 3
    >>> model = NetworkClassifier().fit(X, y)
    >>> model.predict([["high"], ["low"]]).tolist()
    ['worn', 'sound']
    >>> model.predict_proba([["high"]]).round(2).tolist()
    [[0.13, 0.87]]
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
        """Start again from the prior, learn the rows, and return the classifier.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The findings, as text or numbers. None and NaN are blanks. With a given network, a
            frame's columns are matched to nodes by name, and an array needs a column for each node
            but the target, in the network's order.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row.
        """
        if hasattr(self, "learner_"):
            del self.learner_
        return self._learn(X, y, None, sample_weight, expects_more_labels=False)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn more rows, and return the classifier.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.
        classes : array-like, default=None
            All the labels. Only the first call reads it, and needs it only if its `y` lacks some.
        """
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
        checked = _check_sample_weight(sample_weight, y, dtype=np.float64, ensure_non_negative=True)
        weights = checked.tolist()
        if is_first:
            self.classes_ = unique_labels(y if classes is None else classes)
            if self.network is None:
                network = self._drafted_network(columns, y, weights, label_name)
            else:
                network = self._given_network()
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
        """Diagnose each row, without learning it.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The findings, with the same columns as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The posterior of each of `classes_`, given that the target is in one of them.
        """
        check_is_fitted(self)
        cases = self._cases(self._columns(X, reset=False))
        posteriors = predict(self.learner_, cases, [self.target_]).calibrated[self.target_]
        columns = [self._target_states.index(state) for state in self._states.values()]
        chosen = posteriors[:, columns]
        total = chosen.sum(axis=1, keepdims=True)
        probabilities: Floats = np.full_like(chosen, 1 / len(self._states))
        np.divide(chosen, total, out=probabilities, where=total > 0)
        return probabilities

    def predict(self, X: Any) -> Any:
        """Return the most probable label for each row of `X`, which is as in `predict_proba`."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _columns(self, X: Any, reset: bool) -> list[list[str]]:
        """Validate `X`, and return its columns as text, like the cells of a log.

        A frame is read column by column, so that its columns are not cast to one type first.
        """
        is_pandas = hasattr(X, "iloc")
        is_frame = hasattr(X, "columns") and (is_pandas or hasattr(X, "get_columns"))
        if is_frame and all(X.shape):
            validate_data(self, X, reset=reset, skip_check_array=True)
            columns = [column for _, column in X.items()] if is_pandas else X.get_columns()
        else:
            if isinstance(X, list):
                # With any other dtype, its numbers and NaNs could turn into text.
                X = np.array(X, dtype=object)
            columns = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False).T
        return [
            cells_of(column.tolist() if hasattr(column, "tolist") else column, str(column.dtype))
            for column in columns
        ]

    def _given_network(self) -> Network:
        """Open the given network, and match the columns of `X` to its nodes."""
        assert self.network is not None
        network, self.target_ = given_network(self.network, self.target)
        features = {name: states for name, states in network.states.items() if name != self.target_}
        if hasattr(self, "feature_names_in_"):
            self._places = match_columns(list(self.feature_names_in_), features, "X")
            if not self._places:
                raise CaseError(
                    f"no column of X matches a node. Name them like {listing(features)}",
                    "unknown_node",
                )
            ignored = np.delete(self.feature_names_in_, list(self._places.values()))
            warn_of_ignored(ignored.tolist(), "X")
        elif self.n_features_in_ == len(features):
            self._places = {name: position for position, name in enumerate(features)}
        else:
            raise CaseError(
                f"X has {self.n_features_in_} unnamed columns, and the network {len(features)} "
                "nodes beside its target. "
                f"Give a frame, or a column for each of {listing(features)} in that order",
                "malformed",
            )
        return network

    def _choose_classes(self, target: Node, expects_more_labels: bool) -> None:
        """Match the labels to the states of a given network's target, and complete `classes_`.

        Scorers such as `neg_log_loss` refuse a column for a class that `y` lacks. So `fit` adds
        other states only if they are asked for, or if there is just one label.
        """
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
        """Add new text labels to `classes_`, as a given network can learn any of its states."""
        new = [label for label in labels if isinstance(label, str) and label not in self._states]
        if new:
            self._set_text_classes(self.learner_.network[self.target_], [*self._states, *new])

    def _set_text_classes(self, target: Node, labels: list[str]) -> None:
        self._states = named_states(target, sorted(labels))
        self.classes_ = np.array(list(self._states), object)

    def _drafted_network(
        self, columns: list[list[str]], y: Any, weights: list[float], label_name: Any
    ) -> Network:
        """Draft a network from the first rows, and note which column holds each of its nodes."""
        if len(self.classes_) < 2:
            raise CaseError(
                "y has only one class. Give rows of two or more, or name them all in `classes`"
            )
        default_names = [f"x{position}" for position in range(len(columns))]
        names = list(getattr(self, "feature_names_in_", default_names))
        target_name = label_name if label_name and isinstance(label_name, str) else "y"
        self.target_ = self.target or unused(target_name, set(names))
        self._places = {
            name: position for position, name in enumerate(names) if name != self.target_
        }
        self._states = {label: cell_of(label) for label in self.classes_.tolist()}
        self._target_states = tuple(self._states.values())
        rows = zip(self._rows(columns), self._labels(y), weights, strict=True)
        repeated = (
            repeat(case | {self.target_: label}, min(math.ceil(weight), _MOST_REPEATS))
            for case, label, weight in rows
        )
        network = drafted_network(
            chain(*repeated), self.target_, self._target_states, self.bins, self.blank, self.arcs
        )
        self._places = {
            name: position for name, position in self._places.items() if name in network.index
        }
        return network

    def _labels(self, y: Any) -> list[str]:
        """Return the target's state for each label in `y`."""
        new = [label for label in unique_labels(y).tolist() if label not in self._states]
        if new:
            raise CaseError(
                f"y has the new label {quoted(new[0])}. "
                "Name all labels in the first call's `classes`"
            )
        return [self._states[label] for label in y.tolist()]

    def _rows(self, columns: Sequence[list[str]]) -> list[Case]:
        """Turn the columns into cases. `_places` has the position of each node's column."""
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
