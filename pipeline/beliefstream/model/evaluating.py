"""The library's `evaluate` and `predict`, which diagnose many cases with the target hidden."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from os import PathLike
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    CaseError,
    quoted,
    suggestion,
)
from beliefstream.evaluation.scorer import Scorer
from beliefstream.io.logs.in_memory import cases_to_diagnose, cases_to_learn
from beliefstream.learning.engine import Engine
from beliefstream.model.diagnosing import diagnose, diagnose_all, stated_scorer
from beliefstream.model.learner import Learner, engine_of
from beliefstream.model.loading import as_network
from beliefstream.model.result_frames import Library, evaluation_frame, frame_of, posterior_columns
from beliefstream.network.blanks import folded
from beliefstream.network.model import Floats, Network

Model = Learner | Network | str | PathLike[str]


class Predictions(NamedTuple):
    """What `predict` gives: for each target, a row for each case and a column for each state.

    Attributes
    ----------
    posteriors
        The posteriors as the network computes them.
    calibrated
        The posteriors after the calibration in the network's file. Without one, they are the same.
    """

    posteriors: dict[str, Floats]
    calibrated: dict[str, Floats]


@overload
def evaluate(
    model: Model,
    cases: Any,
    target: str | None = ...,
    *,
    learn: bool = ...,
    partial: bool = ...,
    as_frame: Literal[False] = ...,
) -> dict[str, Any]: ...
@overload
def evaluate(
    model: Model,
    cases: Any,
    target: str | None = ...,
    *,
    learn: bool = ...,
    partial: bool = ...,
    as_frame: Library,
) -> Any: ...
def evaluate(
    model: Model,
    cases: Any,
    target: str | None = None,
    *,
    learn: bool = False,
    partial: bool = False,
    as_frame: Library | Literal[False] = False,
) -> Any:
    """Hide the target in each case, diagnose it, and say how good the diagnoses were.

    Parameters
    ----------
    model
        A `Learner`, a `Network`, or the path of a network file. It is not changed.
    cases
        An iterable of dicts, or a frame.
    target
        The node that holds the label. By default, the network's one target.
    learn
        A copy of the model learns each case after diagnosing it, so the figures are prequential.
    partial
        The blanks of the cases are not yet asked, and say nothing.
    as_frame
        True, "pandas" or "polars" gives just the measures, as a frame with a row for each.

    Returns
    -------
    dict
        The figures of `evaluate --json`. Cases with no label are counted as `unlabelled`, and bad
        ones as `rejected`.

    Examples
    --------
    >>> import beliefstream
    >>> network = beliefstream.load("examples/clinic.yaml")
    >>> cases = [
    ...     {"flu": "present", "fever": "high"},
    ...     {"flu": "absent", "fever": "absent"},
    ...     {"test": "negative"},
    ... ]
    >>> figures = beliefstream.evaluate(network, cases, "flu")
    >>> figures["accuracy"], figures["unlabelled"]
    (1.0, 1)
    """
    engine = _engine(model, learn)
    (target,) = chosen_targets(engine.structure, [target] if target else None, single=True)
    scorer = Scorer(engine.structure, [target], exhaustive=True)
    seen = 0
    rejected = list[CaseError]()
    for batch in cases_to_learn(cases, folded(engine.structure).states, engine.batch_size, partial):
        found = diagnose(engine, engine.encode(batch), (), scorer, learn=learn, score=True)
        rejected += found.errors.values()
        seen += len(batch)
    scored = int(scorer.scores[target].card.scored[0])
    if not scored:
        cause = (
            f"The first was rejected: {rejected[0]}" if rejected else "Give the cases their labels"
        )
        raise BeliefstreamError(
            f"no case that could be used has a value for {quoted(target)}. {cause}"
        )
    figures = scorer.figures(target) | {
        "unlabelled": seen - scored - len(rejected),
        "rejected": len(rejected),
    }
    if as_frame and rejected:  # the frame has no place for them
        message = (
            f"leaving out {len(rejected):,} cases that were rejected. The first: {rejected[0]}"
        )
        warnings.warn(message, BeliefstreamWarning, stacklevel=2)
    return evaluation_frame(figures, as_frame, cases) if as_frame else figures


@overload
def predict(
    model: Model,
    cases: Any,
    targets: Sequence[str] | None = ...,
    *,
    partial: bool = ...,
    as_frame: Literal[False] = ...,
) -> Predictions: ...
@overload
def predict(
    model: Model,
    cases: Any,
    targets: Sequence[str] | None = ...,
    *,
    partial: bool = ...,
    as_frame: Library,
) -> Any: ...
def predict(
    model: Model,
    cases: Any,
    targets: Sequence[str] | None = None,
    *,
    partial: bool = False,
    as_frame: Library | Literal[False] = False,
) -> Any:
    """Diagnose the targets in each case, with their own values hidden. A bad case raises.

    Parameters
    ----------
    model, cases, partial
        As in `evaluate`.
    targets
        The nodes to diagnose. By default, the network's own targets.
    as_frame
        True, "pandas" or "polars" gives a frame with the columns that the command writes: each
        target's likeliest state, and its posteriors.

    Returns
    -------
    Predictions

    Examples
    --------
    >>> import beliefstream
    >>> cases = [{"fever": "high"}, {"fever": "absent"}]
    >>> found = beliefstream.predict("examples/clinic.yaml", cases, ["flu"])
    >>> found.posteriors["flu"].round(2).tolist()
    [[0.15, 0.85], [0.97, 0.03]]
    """
    engine = _engine(model, learn=False)
    network = engine.structure
    targets = chosen_targets(network, targets)
    batches = cases_to_diagnose(cases, folded(network).states, engine.batch_size, partial)
    scorer = stated_scorer(network, targets)
    posteriors, calibrated = diagnose_all(
        engine, batches, targets, engine.labels(targets), scorer, hides_targets=True
    )
    found = Predictions({}, {})
    for name, (_, columns) in zip(targets, engine.columns(targets), strict=True):
        found.posteriors[name] = posteriors[:, columns].copy()
        found.calibrated[name] = calibrated[:, columns].copy()
    if not as_frame:
        return found

    table: dict[str, Any] = {}
    for name in targets:
        node = network[name]
        table[name] = np.array(node.states)[found.posteriors[name].argmax(axis=1)]
        table |= posterior_columns(node, found.posteriors[name])
        if node.traits.calibration:
            table |= posterior_columns(node, found.calibrated[name], " (calibrated)")
    return frame_of(table, as_frame, cases, network.index)


def network_of(model: Model) -> Network:
    """Return a learner's current network, a network itself, or the network in a file."""
    return model.network if isinstance(model, Learner) else as_network(model)


def chosen_targets(
    network: Network, asked: Sequence[str] | None, single: bool = False
) -> list[str]:
    """Return the nodes to diagnose: those in `asked`, or else the network's own targets.

    Raises if there are none, if one is unknown, or if there are several and `single` is set.
    """
    if isinstance(asked, str):
        asked = [asked]
    targets = list(dict.fromkeys(asked or network.targets))
    if not targets or (single and len(targets) > 1):
        raise BeliefstreamError(
            f"the network has {len(targets) or 'no'} targets. "
            "Name the node to diagnose, as with --target"
        )
    for name in targets:
        if name not in network.index:
            raise BeliefstreamError(
                f"unknown target node {quoted(name)}. {suggestion(name, network.index)}"
            )
    return targets


def _engine(model: Model, learn: bool) -> Engine:
    """Return an engine for the model. If it is to learn, a caller's learner is copied first."""
    if not isinstance(model, Learner):
        return engine_of(Learner(model))
    return engine_of(deepcopy(model) if learn else model)
