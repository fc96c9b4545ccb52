"""Scores the diagnosis that each labelled case would have had without its label, and learns to calibrate it."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from beliefstream.evaluation import calibration
from beliefstream.evaluation.figures import Kept, figures
from beliefstream.evaluation.mixing import SHARES
from beliefstream.evaluation.scorecard import FORECASTERS, SCORE_EDGES, Scorecard
from beliefstream.evaluation.tallying import Labelled, Tallies, tally
from beliefstream.jit import Bound
from beliefstream.learning.engine import Answers, EncodedBatch, Engine, Questions
from beliefstream.network.model import Calibration, Floats, Integers, Network, Node

MOST_TARGETS = 20
MOST_STATES = 200
# A service scores each target's first labels, and from then on one case in so many, shared among the targets.
_ALL_SCORED = 5000
_ALL_SCORED_TOGETHER = 10_000
_STRIDE = 32
# Multiples of this fall evenly and with no period, so the sample is not in step with any stream.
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
    """One target's state. It is replaced and never changed, so any thread may read it."""

    states: tuple[str, ...]
    labelled: int
    calibration: Calibration
    card: Scorecard

    def stored(self) -> StoredScores:
        card = zlib.compress(self.card.flat().astype("<f8").tobytes(), 1)
        return StoredScores(
            states=self.states, labelled=self.labelled, calibration=self.calibration, card=card
        )

    @staticmethod
    def restored(stored: StoredScores) -> "Scores":
        """Raises a ValueError or a zlib.error if it is damaged."""
        most = sum(it.nbytes for it in Scorecard.empty(len(stored.states))) + 8
        flat = np.frombuffer(zlib.decompressobj().decompress(stored.card, most), "<f8")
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
        return figures(self.card, self.states, kept)


class Calibrated(NamedTuple):
    """A batch's posteriors, and for each case the most labels that stand behind any target's calibration."""

    posteriors: Floats
    labels: Floats


class Scorer:
    """With `exhaustive`, every labelled case is scored and kept. Otherwise time and memory are bounded."""

    def __init__(
        self,
        prior: Network,
        targets: Sequence[str],
        exhaustive: bool = False,
        past: Mapping[str, Scores] | None = None,
    ) -> None:
        if not exhaustive:
            targets = [name for name in targets if len(prior[name].states) <= MOST_STATES][
                :MOST_TARGETS
            ]
        self.scores: dict[str, Scores] = {}
        for node in map(prior.__getitem__, targets):
            start = node.traits.calibration or calibration.uncalibrated(len(node.states))
            fresh = Scores(node.states, 0, start, Scorecard.empty(len(node.states)))
            old = (past or {}).get(node.name)
            self.scores[node.name] = old if old and old.states == node.states else fresh
        self._kept: dict[str, list[Kept]] | None = (
            {name: [] for name in targets} if exhaustive else None
        )
        self._all_scored = (
            math.inf
            if exhaustive
            else min(_ALL_SCORED, _ALL_SCORED_TOGETHER // max(len(targets), 1))
        )
        self._tallies = _tallies_of(list(self.scores.values()))
        self._tally = Bound(tally, self._tallies)

    def run(
        self, engine: Engine, batch: EncodedBatch, targets: Sequence[str], learn: bool
    ) -> tuple[Answers, Calibrated]:
        """Pass finished or partial cases through the engine, and score those that bring a label."""
        cases = engine.blanks.filled(batch.cases) if self.scores else batch.cases
        found = cases.findings.T[[engine.structure.index[name] for name in self.scores]].astype(
            np.int64
        )
        questions = self._sample((found >= 0) & (cases.weights > 0))
        if learn:
            answers = engine.learn(batch, targets, questions)
        else:
            answers = engine.diagnose(batch, targets, vectorized=True)._replace(
                replies=engine.replies(batch, questions)
            )
        asked, replies = _answered(questions, answers)
        if not asked:
            return answers, self.calibrated(engine, answers.posteriors, targets)

        counts = np.array([len(asked.get(name, ())) for name in self.scores])
        rows = np.concatenate([*asked.values()])
        forecasts = np.empty((len(FORECASTERS), sum(it.size for it in replies)))
        forecasts[0] = np.concatenate(replies, axis=None)
        forecasts[1] = np.nan_to_num(
            np.concatenate([*engine.replies(batch, asked, by_prior=True).values()], axis=None)
        )
        labels = found[np.repeat(np.arange(len(counts)), counts), rows]
        labelled = Labelled(counts, rows, labels, cases.weights[rows], forecasts)
        calibrated = self.calibrated(engine, answers.posteriors, targets, labelled)
        self._publish(labelled)
        return answers, calibrated

    def calibrated(
        self,
        engine: Engine,
        posteriors: Floats,
        targets: Sequence[str],
        labelled: Labelled | None = None,
    ) -> Calibrated:
        """Each case's by the labels before it."""
        result = Calibrated(posteriors.copy(), np.zeros(len(posteriors)))
        starts = {
            name: at.start for name, (_, at) in zip(targets, engine.columns(targets), strict=True)
        }
        if labelled or not self.scores.keys().isdisjoint(targets):
            none = np.zeros(0, np.int64)
            columns = np.array([starts.get(name, -1) for name in self.scores], np.int64)
            labelled = labelled or Labelled(
                0 * columns, none, none, np.zeros(0), np.zeros((len(FORECASTERS), 0))
            )
            self._tally(labelled, result.posteriors, columns, result.labels)
        return result

    def calibrating(self, network: Network, everywhere: bool) -> Network:
        """The network with the calibrations as they stand: of all targets, or of those that had one."""

        def updated(node: Node) -> Node:
            if node.name not in self.scores or not (everywhere or node.traits.calibration):
                return node
            return replace(
                node, traits=replace(node.traits, calibration=self.scores[node.name].calibration)
            )

        return replace(network, nodes=tuple(map(updated, network.nodes)))

    def figures(self, name: str) -> dict[str, Any]:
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
        """`is_labelled` has a line for each target."""
        if not is_labelled.size:
            return {}
        numbers = np.cumsum(is_labelled, axis=1) + [
            [it.labelled - 1] for it in self.scores.values()
        ]
        for (name, scores), last in zip(self.scores.items(), numbers[:, -1].tolist(), strict=True):
            self.scores[name] = Scores(scores.states, last + 1, scores.calibration, scores.card)
        is_drawn = (numbers * _GOLDEN) & (2**32 - 1) < 2**32 // (_STRIDE * len(self.scores))
        is_asked = is_labelled & ((numbers < self._all_scored) | is_drawn)
        names = list(self.scores)
        return {
            names[at]: np.flatnonzero(is_asked[at]) for at in np.flatnonzero(is_asked.any(axis=1))
        }

    def _publish(self, labelled: Labelled) -> None:
        """Copy out what the kernel has changed."""
        (values, starts, *_) = self._tallies
        first = 0
        start = 0
        for at, (name, count) in enumerate(zip(self.scores, labelled.counts.tolist(), strict=True)):
            if not count:
                continue
            scores = self.scores[name]
            own = values[starts[at] : starts[at + 1]].copy()
            size = len(scores.states)
            now = Calibration(
                tuple(own[:SHARES].tolist()), tuple(own[SHARES : SHARES + size].tolist())
            )
            self.scores[name] = Scores(
                scores.states, scores.labelled, now, Scorecard.within(own[SHARES + size :], size)
            )
            cases = slice(first, first := first + count)
            columns = slice(start, start := start + count * size)
            if self._kept is not None:
                forecasts = labelled.forecasts[:, columns].reshape(-1, count, size)
                self._kept[name].append(
                    (forecasts, labelled.labels[cases], labelled.weights[cases])
                )


def _tallies_of(scores: Sequence[Scores]) -> Tallies:
    each = [
        np.concatenate([it.calibration.shares, it.calibration.labels, it.card.flat()])
        for it in scores
    ]
    sizes = np.array([len(it.states) for it in scores], np.int64)
    starts = np.cumsum([0, *map(len, each)], dtype=np.int64)
    parts = np.zeros((SHARES, sizes.max(initial=0)))
    return Tallies(np.concatenate([np.zeros(0), *each]), starts, sizes, SCORE_EDGES, parts)


def _answered(questions: Questions, answers: Answers) -> tuple[dict[str, Integers], list[Floats]]:
    """Without the cases that were rejected."""
    is_accepted = np.ones(len(answers.posteriors), np.bool_)
    is_accepted[list(answers.errors)] = False
    is_good = {
        name: is_accepted[rows] & ~np.isnan(answers.replies[name][:, 0])
        for name, rows in questions.items()
    }
    asked = {name: rows[is_good[name]] for name, rows in questions.items() if is_good[name].any()}
    return asked, [answers.replies[name][is_good[name]] for name in asked]
