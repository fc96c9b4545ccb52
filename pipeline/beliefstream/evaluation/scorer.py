"""Prequential scores: how good each diagnosis would have been without its label.

The calibration is learned from the same labels, so this is also where posteriors are calibrated.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from beliefstream.cases.encoding import EncodedBatch
from beliefstream.evaluation import calibration
from beliefstream.evaluation.figures import Kept, figures
from beliefstream.evaluation.mixing import SHARES
from beliefstream.evaluation.scorecard import FORECASTERS, SCORE_EDGES, Scorecard
from beliefstream.evaluation.tallying import Labelled, Tallies, tally
from beliefstream.learning.engine import Answers, Engine
from beliefstream.learning.hidden_labels import Questions
from beliefstream.network.model import Calibration, Floats, Integers, Network, Node

MOST_TARGETS = 20
MOST_STATES = 200
# A service scores each target's first labels, and from then on one case in so many, shared among
# the targets.
_ALL_SCORED = 5000
_ALL_SCORED_TOGETHER = 10_000
_STRIDE = 32
# 2³² over the golden ratio. Its multiples spread evenly, so the sample does not fall in step with a
# periodic stream.
_GOLDEN = 0x9E3779B1


class StoredScores(BaseModel):
    """One target's state in a snapshot."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    states: tuple[str, ...]
    labelled: int = Field(ge=0, description="The cases that brought a label, scored or not.")
    calibration: Calibration
    card: bytes = Field(
        description="The arrays of the scorecard as doubles, one after another, through zlib."
    )


class Scores(NamedTuple):
    """One target's scores and calibration. It is never changed, so any thread may read it."""

    states: tuple[str, ...]
    labelled: int
    calibration: Calibration
    card: Scorecard

    def stored(self) -> StoredScores:
        """Return the form that a snapshot holds."""
        card = zlib.compress(self.card.flat().astype("<f8").tobytes(), 1)
        return StoredScores(
            states=self.states, labelled=self.labelled, calibration=self.calibration, card=card
        )

    @staticmethod
    def restored(stored: StoredScores) -> "Scores":
        """Read a snapshot's scores. Raises a ValueError or a zlib.error if they are damaged."""
        most_bytes = sum(array.nbytes for array in Scorecard.empty(len(stored.states))) + 8
        flat = np.frombuffer(zlib.decompressobj().decompress(stored.card, most_bytes), "<f8")
        sizes = len(stored.calibration.shares), len(stored.calibration.labels)
        if sizes != (SHARES, len(stored.states)) or not np.isfinite(flat).all():
            raise ValueError("the scores do not fit their states")
        return Scores(
            stored.states,
            stored.labelled,
            stored.calibration,
            Scorecard.within(flat, len(stored.states)),
        )

    def figures(self, kept: Kept | None = None) -> dict[str, Any]:
        """Return the measures of the scorecard, using the cases in `kept` if they are given."""
        return figures(self.card, self.states, kept)


class Calibrated(NamedTuple):
    """A batch's calibrated posteriors."""

    posteriors: Floats
    #: For each case, the most labels that stand behind any target's calibration.
    labels: Floats


class Scorer:
    """Keeps the scores and the calibration of some targets, continuing from those in `past`.

    With `exhaustive`, every labelled case is scored and kept. Otherwise only a sample is scored, so
    that time and memory are bounded.
    """

    def __init__(
        self,
        prior: Network,
        targets: Sequence[str],
        exhaustive: bool = False,
        past: Mapping[str, Scores] | None = None,
    ) -> None:
        if not exhaustive:
            targets = [name for name in targets if len(prior[name].states) <= MOST_STATES]
            targets = targets[:MOST_TARGETS]
        self.scores: dict[str, Scores] = {}
        for name in targets:
            node = prior[name]
            start = node.traits.calibration or calibration.uncalibrated(len(node.states))
            fresh = Scores(node.states, 0, start, Scorecard.empty(len(node.states)))
            old = (past or {}).get(name)
            self.scores[name] = old if old and old.states == node.states else fresh
        self._kept: dict[str, list[Kept]] | None = None
        self._all_scored: float = min(_ALL_SCORED, _ALL_SCORED_TOGETHER // max(len(targets), 1))
        if exhaustive:
            self._kept = {name: [] for name in targets}
            self._all_scored = math.inf
        self._tallies = _tallies_of(list(self.scores.values()))
        self._publish()

    def run(
        self, engine: Engine, batch: EncodedBatch, targets: Sequence[str], learn: bool
    ) -> tuple[Answers, Labelled | None]:
        """Pass cases through the engine, and forecast the labels of those that are to be scored.

        The scores only change once those forecasts are given to `calibrated`.
        """
        cases = engine.blanks.filled(batch.cases) if self.scores else batch.cases
        positions = [engine.structure.index[name] for name in self.scores]
        labels = cases.findings.T[positions].astype(np.int64)
        questions = self._sample((labels >= 0) & (cases.weights > 0))
        if learn:
            answers = engine.learn(batch, targets, questions)
        else:
            answers = engine.diagnose(batch, targets, vectorized=True)
            answers = answers._replace(replies=engine.replies(batch, questions))
        asked, by_model = _answered(questions, answers)
        if not asked:
            return answers, None

        by_prior = list(engine.replies(batch, asked, by_prior=True).values())
        forecasts = np.empty((len(FORECASTERS), sum(reply.size for reply in by_model)))
        forecasts[0] = np.concatenate(by_model, axis=None)
        forecasts[1] = np.nan_to_num(np.concatenate(by_prior, axis=None))
        counts = np.array([len(asked.get(name, ())) for name in self.scores])
        rows = np.concatenate([*asked.values()])
        target_of_row = np.repeat(np.arange(len(counts)), counts)
        labelled = Labelled(
            counts, rows, labels[target_of_row, rows], cases.weights[rows], forecasts
        )
        return answers, labelled

    def calibrated(
        self,
        engine: Engine,
        posteriors: Floats,
        targets: Sequence[str],
        labelled: Labelled | None = None,
    ) -> Calibrated:
        """Calibrate each case's posteriors by the labels before it, and score the `labelled`."""
        result = Calibrated(posteriors.copy(), np.zeros(len(posteriors)))
        if not labelled and self.scores.keys().isdisjoint(targets):
            return result
        places = zip(targets, engine.columns(targets), strict=True)
        starts = {name: columns.start for name, (_, columns) in places}
        columns = np.array([starts.get(name, -1) for name in self.scores], np.int64)
        if not labelled:
            no_labels = _no_labels(len(self.scores))
            tally(self._tallies, no_labels, result.posteriors, columns, result.labels)
            return result
        # Other threads may be reading the scores, so the kernel changes a copy of them.
        self._tallies = self._tallies._replace(values=self._tallies.values.copy())
        tally(self._tallies, labelled, result.posteriors, columns, result.labels)
        self._publish()
        self._keep(labelled)
        return result

    def has_enough_labels(self, name: str) -> bool:
        """Whether this node's posteriors are changed by `calibrated`."""
        scores = self.scores.get(name)
        return scores is not None and sum(scores.calibration.labels) >= calibration.FEWEST_LABELS

    def with_calibrations(self, network: Network, everywhere: bool) -> Network:
        """Return the network with the current calibrations written into its targets.

        Without `everywhere`, only the targets that already had a calibration get one.
        """

        def updated(node: Node) -> Node:
            if node.name not in self.scores or not (everywhere or node.traits.calibration):
                return node
            traits = replace(node.traits, calibration=self.scores[node.name].calibration)
            return replace(node, traits=traits)

        return replace(network, nodes=tuple(map(updated, network.nodes)))

    def figures(self, name: str) -> dict[str, Any]:
        """Return one target's figures, as `evaluate --json` gives them."""
        kept = None
        if self._kept and self._kept[name]:
            forecasts, labels, weights = zip(*self._kept[name], strict=True)
            kept = (
                np.concatenate(forecasts, axis=1),
                np.concatenate(labels),
                np.concatenate(weights),
            )
        return {"target": name} | self.scores[name].figures(kept)

    def _sample(self, is_labelled: np.ndarray) -> Questions:
        """Count the labels, and choose those to score. `is_labelled` has a row for each target."""
        if not is_labelled.size:
            return {}
        names = list(self.scores)
        seen_before = np.array([[scores.labelled] for scores in self.scores.values()])
        numbers = seen_before + np.cumsum(is_labelled, axis=1) - 1
        for name, last in zip(names, numbers[:, -1].tolist(), strict=True):
            self.scores[name] = self.scores[name]._replace(labelled=last + 1)
        is_drawn = (numbers * _GOLDEN) & (2**32 - 1) < 2**32 // (_STRIDE * len(names))
        is_asked = is_labelled & ((numbers < self._all_scored) | is_drawn)
        asked_targets = np.flatnonzero(is_asked.any(axis=1))
        return {names[target]: np.flatnonzero(is_asked[target]) for target in asked_targets}

    def _publish(self) -> None:
        """Make `scores` views of the kernel's array, which is never changed from here on."""
        ends = pairwise(self._tallies.starts.tolist())
        for (name, scores), (start, stop) in zip(list(self.scores.items()), ends, strict=True):
            size = len(scores.states)
            own = self._tallies.values[start:stop]
            shares = tuple(own[:SHARES].tolist())
            label_counts = tuple(own[SHARES : SHARES + size].tolist())
            self.scores[name] = scores._replace(
                calibration=Calibration(shares, label_counts),
                card=Scorecard.within(own[SHARES + size :], size),
            )

    def _keep(self, labelled: Labelled) -> None:
        """If it is exhaustive, keep each forecast, for figures that running sums cannot give."""
        if self._kept is None:
            return
        cases = columns = slice(0, 0)
        for (name, scores), count in zip(
            self.scores.items(), labelled.counts.tolist(), strict=True
        ):
            size = len(scores.states)
            cases = slice(cases.stop, cases.stop + count)
            columns = slice(columns.stop, columns.stop + count * size)
            if count:
                forecasts = labelled.forecasts[:, columns].reshape(-1, count, size)
                self._kept[name].append(
                    (forecasts, labelled.labels[cases], labelled.weights[cases])
                )


def _no_labels(targets: int) -> Labelled:
    none = np.zeros(0, np.int64)
    forecasts = np.zeros((len(FORECASTERS), 0))
    return Labelled(np.zeros(targets, np.int64), none, none, np.zeros(0), forecasts)


def _tallies_of(scores: Sequence[Scores]) -> Tallies:
    """Pack all the targets' calibrations and scorecards into the arrays that the kernel updates."""
    packed = [
        np.concatenate([target.calibration.shares, target.calibration.labels, target.card.flat()])
        for target in scores
    ]
    sizes = np.array([len(target.states) for target in scores], np.int64)
    starts = np.cumsum([0, *map(len, packed)], dtype=np.int64)
    parts = np.zeros((SHARES, sizes.max(initial=0)))
    return Tallies(np.concatenate([np.zeros(0), *packed]), starts, sizes, SCORE_EDGES, parts)


def _answered(questions: Questions, answers: Answers) -> tuple[dict[str, Integers], list[Floats]]:
    """Return the questions and their replies, without the cases that were rejected or got none."""
    is_accepted = np.ones(len(answers.posteriors), np.bool_)
    is_accepted[list(answers.errors)] = False
    is_good = {
        name: is_accepted[rows] & ~np.isnan(answers.replies[name][:, 0])
        for name, rows in questions.items()
    }
    asked = {name: rows[is_good[name]] for name, rows in questions.items() if is_good[name].any()}
    return asked, [answers.replies[name][is_good[name]] for name in asked]
