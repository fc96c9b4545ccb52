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
from beliefstream.evaluation.scorecard import Scorecard
from beliefstream.learning.engine import Answers, Batch, Engine, Questions
from beliefstream.network.model import Calibration, Floats, Integers, Network, Node

MOST_TARGETS, MOST_STATES = 20, 200
# A service scores each target's first labels, and from then on one case in so many, shared among the targets.
_ALL_SCORED, _ALL_SCORED_TOGETHER, _STRIDE = 5000, 10_000, 32
# Multiples of this fall evenly and with no period, so the sample is not in step with any stream.
_GOLDEN = 0x9E3779B1


class StoredScores(BaseModel):
    """One target's state in a snapshot."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    states: tuple[str, ...]
    labelled: int = Field(ge=0, description="The cases that brought a label, scored or not.")
    calibration: Calibration
    card: bytes = Field(description="The arrays of the scorecard as doubles, one after another, through zlib.")


class Scores(NamedTuple):
    """One target's state. It is replaced and never changed, so any thread may read it."""

    states: tuple[str, ...]
    labelled: int
    calibration: Calibration
    card: Scorecard

    def stored(self) -> StoredScores:
        card = zlib.compress(np.concatenate([it.ravel() for it in self.card]).astype("<f8").tobytes(), 1)
        return StoredScores(states=self.states, labelled=self.labelled, calibration=self.calibration, card=card)

    @staticmethod
    def restored(stored: StoredScores) -> "Scores":
        """Raises a ValueError or a zlib.error if it is damaged."""
        empty = Scorecard.empty(len(stored.states))
        ends = np.cumsum([it.size for it in empty])
        flat = np.frombuffer(zlib.decompressobj().decompress(stored.card, 8 * int(ends[-1]) + 8), "<f8")
        if len(stored.calibration.labels) != len(stored.states) or not np.isfinite(flat).all():
            raise ValueError("the scores do not fit their states")
        arrays = (part.reshape(it.shape) for part, it in zip(np.split(flat, ends[:-1]), empty, strict=True))
        return Scores(stored.states, stored.labelled, stored.calibration, Scorecard(*arrays))

    def figures(self, kept: Kept | None = None) -> dict[str, Any]:
        return figures(self.card, self.states, kept)


class CalibrationPath(NamedTuple):
    """The shares and counts that were in force before each of the scored `rows` of a batch, and after the last."""

    rows: Integers
    shares: Floats
    counts: Floats

    def apply(self, posteriors: Floats) -> tuple[Floats, Floats]:
        """Each case's calibrated posterior, and how many labels stand behind it."""
        at = np.searchsorted(self.rows, np.arange(len(posteriors)))
        shares, bases = calibration.in_force(self.shares, self.counts), calibration.base_rates(self.counts)
        result, is_open = posteriors.copy(), (posteriors != 1).all(axis=1)  # an observed target stays as it is
        result[is_open] = calibration.mixture(posteriors[is_open], shares[at[is_open]], bases[at[is_open]])
        return result, self.counts.sum(axis=1)[at]


class Scorer:
    """With `exhaustive`, every labelled case is scored and kept. Otherwise time and memory are bounded."""

    def __init__(
        self, prior: Network, targets: Sequence[str], exhaustive: bool = False, past: Mapping[str, Scores] | None = None
    ) -> None:
        if not exhaustive:
            targets = [name for name in targets if len(prior[name].states) <= MOST_STATES][:MOST_TARGETS]
        self.scores: dict[str, Scores] = {}
        for node in map(prior.__getitem__, targets):
            start = node.traits.calibration or calibration.uncalibrated(len(node.states))
            fresh, old = Scores(node.states, 0, start, Scorecard.empty(len(node.states))), (past or {}).get(node.name)
            self.scores[node.name] = old if old and old.states == node.states else fresh
        self._kept: dict[str, list[Kept]] | None = {name: [] for name in targets} if exhaustive else None
        self._all_scored = math.inf if exhaustive else min(_ALL_SCORED, _ALL_SCORED_TOGETHER // max(len(targets), 1))

    def run(
        self, engine: Engine, batch: Batch, targets: Sequence[str], learn: bool
    ) -> tuple[Answers, dict[str, CalibrationPath]]:
        """Pass finished or partial cases through the engine, and score those that bring a label."""
        cases = engine.blanks.filled(batch.cases) if self.scores else batch.cases
        found = cases.findings.T[[engine.structure.index[name] for name in self.scores]].astype(np.int64)
        labels, questions = dict(zip(self.scores, found, strict=True)), self._sample((found >= 0) & (cases.weights > 0))
        if learn:
            answers = engine.learn(batch, targets, questions)
        else:
            replies = {name: engine.reply(batch, name, rows) for name, rows in questions.items()}
            answers = engine.diagnose(batch, targets, in_lanes=True)._replace(replies=replies)
        paths = self.standing()
        for name, asked in questions.items():
            is_good = ~np.isnan(answers.replies[name][:, 0]) & ~np.isin(asked, list(answers.errors))
            if len(rows := asked[is_good]):
                of_prior = np.nan_to_num(engine.reply(batch, name, rows, by_prior=True))
                scored = answers.replies[name][is_good], of_prior, labels[name][rows], cases.weights[rows]
                paths[name] = CalibrationPath(rows, *self._score(name, *scored))
        return answers, paths

    def standing(self) -> dict[str, CalibrationPath]:
        """The paths of a batch in which nothing is scored."""
        none = np.zeros(0, dtype=np.int64)
        return {
            name: CalibrationPath(none, np.array([it.calibration.shares]), np.array([it.calibration.labels]))
            for name, it in self.scores.items()
        }

    def calibrating(self, network: Network, everywhere: bool) -> Network:
        """The network with the calibrations as they stand: of all targets, or of those that had one."""

        def updated(node: Node) -> Node:
            if node.name not in self.scores or not (everywhere or node.traits.calibration):
                return node
            return replace(node, traits=replace(node.traits, calibration=self.scores[node.name].calibration))

        return replace(network, nodes=tuple(map(updated, network.nodes)))

    def figures(self, name: str) -> dict[str, Any]:
        kept = None
        if self._kept and self._kept[name]:
            forecasts, labels, weights = zip(*self._kept[name], strict=True)
            kept = np.concatenate(forecasts, axis=1), np.concatenate(labels), np.concatenate(weights)
        return {"target": name} | self.scores[name].figures(kept)

    def _sample(self, is_labelled: np.ndarray) -> Questions:
        """`is_labelled` has a line for each target."""
        if not is_labelled.size:
            return {}
        numbers = np.cumsum(is_labelled, axis=1) + [[it.labelled - 1] for it in self.scores.values()]
        for (name, scores), last in zip(self.scores.items(), numbers[:, -1].tolist(), strict=True):
            self.scores[name] = Scores(scores.states, last + 1, scores.calibration, scores.card)
        is_drawn = (numbers * _GOLDEN) & (2**32 - 1) < 2**32 // (_STRIDE * len(self.scores))
        is_asked, names = is_labelled & ((numbers < self._all_scored) | is_drawn), list(self.scores)
        return {names[at]: np.flatnonzero(is_asked[at]) for at in np.flatnonzero(is_asked.any(axis=1))}

    def _score(
        self, name: str, posteriors: Floats, of_prior: Floats, labels: Integers, weights: Floats
    ) -> tuple[Floats, Floats]:
        scores = self.scores[name]
        shares, counts = calibration.learned(scores.calibration, posteriors, labels, weights)
        bases = calibration.base_rates(counts[:-1])
        calibrated = calibration.mixture(posteriors, calibration.in_force(shares, counts)[:-1], bases)
        forecasts = np.stack([posteriors, of_prior, bases, calibrated])
        self.scores[name] = scores._replace(
            calibration=Calibration(tuple(shares[-1].tolist()), tuple(counts[-1].tolist())),
            card=scores.card.with_cases(forecasts, labels, weights),
        )
        if self._kept is not None:
            self._kept[name].append((forecasts, labels, weights))
        return shares, counts
