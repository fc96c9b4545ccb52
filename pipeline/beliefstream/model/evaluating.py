"""`evaluate` and `predict`, as the library has them."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from os import PathLike
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from beliefstream.cases.encoding import UNOBSERVED, Evidence
from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    CaseError,
    quoted,
    suggestion,
)
from beliefstream.evaluation.calibration import calibrated
from beliefstream.evaluation.scorer import Scorer
from beliefstream.io.logs.frames import as_cases
from beliefstream.learning.engine import EncodedBatch, Engine
from beliefstream.model.learner import Learner, engine_of, posteriors_of
from beliefstream.model.loading import as_network
from beliefstream.model.result_frames import Library, evaluation_frame, frame_of, posterior_columns
from beliefstream.network.blanks import folded
from beliefstream.network.marks import marked
from beliefstream.network.model import Floats, Network

Model = Learner | Network | str | PathLike[str]


class Predictions(NamedTuple):
    """For each target, an array with a line for each case and a column for each state."""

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
    """Hide the target in each case, diagnose it, and give the figures of `evaluate --json`.

    With `learn`, a copy of the model learns each case afterwards. Cases with no label are counted as
    `unlabelled`, and bad ones as `rejected`. `as_frame` gives just the measures, a row for each.
    """
    engine = _engine(model, learn)
    (target,) = chosen_targets(engine.structure, [target] if target else None, single=True)
    scorer = Scorer(engine.structure, [target], exhaustive=True)
    seen = 0
    rejected = list[CaseError]()
    for batch in _batches(engine, cases, partial, repeated=True):
        rejected += scorer.run(engine, batch, (), learn)[0].errors.values()
        seen += len(batch.cases.findings)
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
    """The targets' posteriors in each case, with their own values hidden. A bad case raises.

    They are calibrated as the network's file says, and else left as they are. `as_frame` gives the columns that
    the command writes: each target's diagnosis and posteriors.
    """
    engine = _engine(model, learn=False)
    targets = chosen_targets(engine.structure, targets)

    def hidden(batch: EncodedBatch) -> EncodedBatch:
        batch.cases.findings[:, [engine.structure.index[name] for name in targets]] = UNOBSERVED
        return batch

    batches = map(hidden, _batches(engine, cases, partial, repeated=False))
    posteriors = posteriors_of(engine, batches, targets, engine.labels(targets))
    found = {
        name: posteriors[:, at].copy()
        for name, (_, at) in zip(targets, engine.columns(targets), strict=True)
    }
    stated = {name: engine.structure[name].traits.calibration for name in targets}
    adjusted = {
        name: calibrated(found[name], it) if it else found[name] for name, it in stated.items()
    }
    if not as_frame:
        return Predictions(found, adjusted)
    table: dict[str, Any] = {}
    for name in targets:
        node = engine.structure[name]
        table |= {name: np.array(node.states)[found[name].argmax(axis=1)]} | posterior_columns(
            node, found[name]
        )
        table |= posterior_columns(node, adjusted[name], " (calibrated)") if stated[name] else {}
    return frame_of(table, as_frame, cases, engine.structure.index)


def network_of(model: Model) -> Network:
    return model.network if isinstance(model, Learner) else as_network(model)


def chosen_targets(
    network: Network, asked: Sequence[str] | None, single: bool = False
) -> list[str]:
    """Those asked for, or else the network's own."""
    targets = list(dict.fromkeys([asked] if isinstance(asked, str) else asked or network.targets))
    if not targets or (single and len(targets) > 1):
        raise BeliefstreamError(
            f"the network has {len(targets) or 'no'} targets. Name the node to diagnose, as with --target"
        )
    for name in targets:
        if name not in network.index:
            raise BeliefstreamError(
                f"unknown target node {quoted(name)}. {suggestion(name, network.index)}"
            )
    return targets


def _engine(model: Model, learn: bool) -> Engine:
    if not isinstance(model, Learner):
        return engine_of(Learner(model))
    return engine_of(deepcopy(model) if learn else model)


def _batches(
    engine: Engine, cases: Iterable[Evidence], partial: bool, repeated: bool
) -> Iterator[EncodedBatch]:
    rows = as_cases(
        cases, folded(engine.structure).states, repeated=repeated, in_blocks=not partial
    )
    return engine.batches(marked(case, partial) for case in rows)
