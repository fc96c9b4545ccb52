"""The one way from cases to their reported diagnoses.

Every command, route and classifier gets its posteriors from `diagnose`. So whatever corrects a
posterior before it is reported, as calibration does, belongs here.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoded import UNOBSERVED
from beliefstream.cases.encoding import EncodedBatch
from beliefstream.common.errors import CaseError
from beliefstream.evaluation.calibration import FEWEST_LABELS
from beliefstream.evaluation.scorer import Scorer
from beliefstream.learning.engine import Engine
from beliefstream.network.model import Floats, Network

#: By node, and then by state.
Posteriors = dict[str, dict[str, float]]

# For fewer cases, it does not pay to prepare the vectorized kernel.
_FEWEST_VECTORIZED = 500


class Diagnoses(NamedTuple):
    """What the model said of each case, before it learned that case.

    The arrays have a row for each case, with the targets' posteriors side by side.
    """

    log_likelihoods: list[float]
    #: The network's own.
    posteriors: Floats
    calibrated: Floats
    #: The first case by which a target had had enough labels to be calibrated.
    first_calibrated: int
    #: By row. The other fields mean nothing in these rows.
    errors: dict[int, CaseError]

    def take(self, rows: Sequence[int]) -> "Diagnoses":
        """Those in these rising rows, of which none has an error."""
        return Diagnoses(
            log_likelihoods=[self.log_likelihoods[row] for row in rows],
            posteriors=self.posteriors[list(rows)],
            calibrated=self.calibrated[list(rows)],
            first_calibrated=int(np.searchsorted(rows, self.first_calibrated)),
            errors={},
        )


def diagnose(
    engine: Engine,
    batch: EncodedBatch,
    targets: Sequence[str],
    scorer: Scorer | None = None,
    *,
    learn: bool = False,
    score: bool = False,
    unread: Collection[str] = (),
    stop_at_error: bool = False,
    vectorized: bool = False,
) -> Diagnoses:
    """Diagnose each case, and calibrate its posteriors by the `scorer`, if there is one.

    With `score`, the scorer then takes the case's labels, and with `learn` the engine learns it.
    That is prequential: each case is judged by what came before it. With neither, the blanks of
    the nodes in `unread` say nothing, and `vectorized` is as in `Engine.diagnose`.
    """
    labelled = None
    if scorer and score:
        answers, labelled = scorer.run(engine, batch, targets, learn)
    elif learn:
        answers = engine.learn(batch, targets, stop_at_error=stop_at_error)
    else:
        answers = engine.diagnose(
            batch, targets, unread, stop_at_error=stop_at_error, vectorized=vectorized
        )
    calibrated = answers.posteriors
    first_calibrated = len(calibrated)
    if scorer:
        calibrated, labels_seen = scorer.calibrated(engine, answers.posteriors, targets, labelled)
        first_calibrated = int(np.searchsorted(labels_seen, FEWEST_LABELS))
    return Diagnoses(
        answers.log_likelihoods, answers.posteriors, calibrated, first_calibrated, answers.errors
    )


def diagnose_all(
    engine: Engine,
    batches: Iterable[CaseBatch],
    targets: Sequence[str],
    unread: Collection[str],
    scorer: Scorer | None = None,
    hides_targets: bool = False,
) -> tuple[Floats, Floats]:
    """The `posteriors` and the `calibrated` ones of any number of cases. A bad case raises."""
    width = sum(len(states) for states, _ in engine.columns(targets))
    posteriors = [np.zeros((0, width))]
    calibrated = [np.zeros((0, width))]
    seen = 0
    for batch in batches:
        seen += len(batch)
        encoded = engine.encode(batch)
        if hides_targets:
            hide(engine, encoded, targets)
        are_many = seen >= _FEWEST_VECTORIZED
        found = diagnose(
            engine, encoded, targets, scorer, unread=unread, stop_at_error=True, vectorized=are_many
        )
        if found.errors:
            row = min(found.errors)
            raise at_index(found.errors[row], batch.position[row])
        posteriors.append(found.posteriors)
        calibrated.append(found.calibrated)
    own = np.concatenate(posteriors)
    return own, np.concatenate(calibrated) if scorer else own


def by_name(engine: Engine, posteriors: Floats, targets: Sequence[str]) -> list[Posteriors]:
    """Each row of posteriors as nested dicts."""
    # Node by node, which leaves the loop over the cases to the interpreter's own iterators.
    by_node = [
        map(dict, map(zip, repeat(states), posteriors[:, columns].tolist()))
        for states, columns in engine.columns(targets)
    ]
    by_case = zip(*by_node, strict=True) if targets else repeat((), len(posteriors))
    return list(map(dict, map(zip, repeat(targets), by_case)))


def at_index(error: CaseError, index: int, remark: str = "") -> CaseError:
    """The same error, which now names its case's place among those that the library was given."""
    error.args = (f"case at index {index}: {error}{remark}",)
    return error


def hide(engine: Engine, batch: EncodedBatch, targets: Sequence[str]) -> None:
    """Take the targets' own findings out of the cases, so that they can be diagnosed."""
    batch.cases.findings[:, [engine.structure.index[name] for name in targets]] = UNOBSERVED


def stated_scorer(network: Network, targets: Sequence[str]) -> Scorer | None:
    """A scorer for the targets whose calibration the network's file states, if there are any."""
    stated = [
        name for name in targets if name in network.index and network[name].traits.calibration
    ]
    return Scorer(network, stated, exhaustive=True) if stated else None
