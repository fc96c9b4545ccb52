"""Finds the arcs that a network lacks: those that lower its prequential log loss on a log."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from os import PathLike
from typing import NamedTuple

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoding import EncodedBatch
from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError, MemoryLimitError, quoted
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, Rule
from beliefstream.drafting.arcs import example_of, with_arc
from beliefstream.drafting.choices import LEAST_GAIN, MOST_ARCS
from beliefstream.drafting.sample import Sample
from beliefstream.drafting.screening import Screen, descendants
from beliefstream.io.logs.in_memory import cases_to_learn
from beliefstream.learning.engine import Engine
from beliefstream.model.diagnosing import at_index
from beliefstream.model.learner import Learner, engine_of
from beliefstream.model.loading import as_network
from beliefstream.network.blanks import folded
from beliefstream.network.model import Network

_MOST_CASES = 20_000
_FEWEST_CASES = 1000
# The sample shrinks to keep its cases times the network's states, and the batches in a pass over
# it, within these limits.
_MOST_CELLS = 4_000_000
_MOST_BATCHES = 20
# Each round tries this many of the best-ranked arcs, among those that score above _LEAST_SCORE.
_SHORTLIST = 8
_LEAST_SCORE = 2.0
# No sample could fill a larger table.
_MOST_ROWS = 100_000
# A round in which nothing could be tried is followed by another, until this many arcs were too
# large.
_MOST_TOO_LARGE = 50

Pair = tuple[str, str]


class Arc(NamedTuple):
    """An arc that `suggest` has found.

    Attributes
    ----------
    parent, child
        The names of its nodes.
    gain
        By how many nats it lowers the total log loss of the cases tried, given the arcs before it.
    example
        A sentence that shows where the parent makes the clearest difference to the child.
    is_cause
        Whether the child is a gate, of which the parent becomes a cause.
    """

    parent: str
    child: str
    gain: float
    example: str
    is_cause: bool


class Suggestions(NamedTuple):
    """What `suggest` returns.

    Attributes
    ----------
    arcs
        The arcs that were found, in the order in which they were added.
    network
        The network that was given, with those arcs. It has learned nothing.
    cases
        How many cases the arcs were tried on.
    too_large
        The pairs of parent and child that could not be tried, because a table or inference would
        have been too large.
    """

    arcs: list[Arc]
    network: Network
    cases: int
    too_large: list[Pair]


class _Trial(NamedTuple):
    """A candidate prior, its prequential log loss on the cases, and what it learned from them."""

    network: Network
    loss: float
    learned: Network


def suggest(
    network: Network | str | PathLike[str],
    cases: Iterable[Evidence],
    *,
    most: int = MOST_ARCS,
    least_gain: float = LEAST_GAIN,
    sample: int | None = None,
    partial: bool = False,
    rule: Rule | str = Rule.AUTO,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
) -> Suggestions:
    """Find the arcs that a network lacks. An arc's direction is not evidence of cause.

    Parameters
    ----------
    network
        The network as it was before it learned the cases, or the path of its file.
    cases, partial
        As in `Learner.learn_many`. A bad case raises.
    most
        The most arcs to add.
    least_gain
        By how many nats an arc must lower the total prequential log loss.
    sample
        The most cases to try arcs on. By default, it depends on the network's size.
    rule, memory_limit
        As in `Learner`.

    Returns
    -------
    Suggestions
        The `arcs`, in the order in which they were added, and the `network` with them.
    """
    if not (most >= 0 and 0 < least_gain < math.inf and (sample is None or sample >= 1)):
        raise BeliefstreamError(
            f"most, least_gain and sample are {quoted((most, least_gain, sample))}. "
            "Give numbers above 0"
        )
    network = as_network(network)
    engine = engine_of(Learner(network, rule, memory_limit=memory_limit))
    drawn = Sample(sample or sample_size(engine))
    for batch in cases_to_learn(cases, network.states, engine.batch_size, partial):
        errors = engine.diagnose(engine.encode(batch), [], stop_at_error=True).errors
        if errors:
            row = min(errors)
            raise at_index(errors[row], batch.position[row])
        for case in batch.events():
            drawn.add(case)
    tried = CaseBatch.of_events(drawn.in_order())
    return Search(network, tried, rule, memory_limit).run(most, least_gain)


def sample_size(engine: Engine) -> int:
    """Return how many cases to try arcs on by default, which is fewer for a large network."""
    states = sum(len(node.states) for node in folded(engine.structure).nodes)
    return max(
        min(_MOST_CASES, _MOST_CELLS // states, _MOST_BATCHES * engine.batch_size), _FEWEST_CASES
    )


class Search:
    """A greedy search for arcs on a sample of cases. It skips those that the network rejects."""

    def __init__(
        self,
        network: Network,
        cases: CaseBatch,
        rule: Rule | str = Rule.AUTO,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        self._rule = rule
        self._memory_limit = memory_limit
        self._too_large: list[Pair] = []
        engine = self._engine(network)
        batch = engine.encode(cases)
        usable = np.delete(np.arange(len(cases)), list(engine.diagnose(batch, []).errors))
        if not len(usable):
            raise BeliefstreamError(
                "there is no case to learn from. Give cases that fit the network"
            )
        # No arc changes what a blank means, so they are filled once.
        self._cases = engine.blanks.filled(batch.cases.taken(usable))
        self._cases.finished[:] = False
        self._best = self._replayed(network)

    def run(
        self, most: int, least_gain: float, on_arc: Callable[[Arc], object] | None = None
    ) -> Suggestions:
        """Add up to `most` arcs that each gain `least_gain` nats, and call `on_arc` with each."""
        arcs: list[Arc] = []
        for arc in islice(self._arcs(least_gain), most):
            arcs.append(arc)
            if on_arc:
                on_arc(arc)
        return Suggestions(arcs, self._best.network, len(self._cases.weights), self._too_large)

    def _arcs(self, least_gain: float) -> Iterator[Arc]:
        """Yield arcs as they are added, until a round adds none.

        Each round ranks the missing arcs, tries the best, and adds those that gain enough.
        """
        failed: set[Pair] = set()
        while True:
            screen = Screen(self._engine(self._best.learned), self._cases)
            before = self._best
            pairs = self._shortlist(screen, failed)
            losses = {}
            for pair in pairs:
                trial = self._tried(pair, screen)
                if trial:
                    losses[pair] = trial.loss
            failed.update(
                pair for pair, loss in losses.items() if not before.loss - loss >= least_gain
            )

            touched: set[str] = set()
            promising = [pair for pair in losses if pair not in failed]
            for parent, child in sorted(promising, key=losses.__getitem__):
                # An arc at a node that has just got one may only be a proxy for that one. It waits
                # to be ranked again.
                if parent in touched or child in touched:
                    continue
                trial = self._tried((parent, child), screen)
                if trial is None:
                    continue
                gain = self._best.loss - trial.loss
                if gain >= least_gain:
                    self._best = trial
                    touched.update((parent, child))
                    yield Arc(
                        parent=parent,
                        child=child,
                        gain=gain,
                        example=example_of(trial.learned, child),
                        is_cause=bool(trial.network[child].gate),
                    )
            if not touched and (losses or not pairs or len(self._too_large) >= _MOST_TOO_LARGE):
                return
            failed = {pair for pair in failed if touched.isdisjoint(pair)}

    def _shortlist(self, screen: Screen, failed: set[Pair]) -> list[Pair]:
        """Return the best-ranked arcs and their reverses, as the ranking judges direction badly."""
        ranked = (
            pair
            for pair in screen.ranked(_LEAST_SCORE)
            if pair not in failed and pair not in self._too_large
        )
        pairs = []
        for parent, child in islice(ranked, _SHORTLIST):
            pairs += [(parent, child), (child, parent)]
        return list(dict.fromkeys(pairs))

    def _tried(self, pair: Pair, screen: Screen) -> _Trial | None:
        """Try the best network so far with one more arc. Returns None if it cannot be added."""
        network = self._best.network
        parent, child = pair
        node = network[child]
        if node.traits.frozen or not node.sigma.any():
            return None
        if descendants(network)[network.index[child], network.index[parent]]:
            return None
        if node.gate or len(node.mean) * len(network[parent].states) <= _MOST_ROWS:
            with suppress(MemoryLimitError, CaseError):
                off = screen.off_state(parent, child)
                return self._replayed(with_arc(network, parent, child, off))
        if pair not in self._too_large:
            self._too_large.append(pair)
        return None

    def _replayed(self, network: Network) -> _Trial:
        """Learn the cases from this prior. Raises if inference on a case would be too large."""
        engine = self._engine(network)
        loss = 0.0
        count = len(self._cases.weights)
        for start in range(0, count, engine.batch_size):
            part = self._cases.taken(np.arange(start, min(start + engine.batch_size, count)))
            log_likelihoods, _, errors, _ = engine.learn(EncodedBatch(part, {}), stop_at_error=True)
            if errors:
                raise errors[min(errors)]
            loss -= float(part.weights @ np.array(log_likelihoods))
        return _Trial(network, loss, folded(engine.network))

    def _engine(self, network: Network) -> Engine:
        return engine_of(Learner(network, self._rule, memory_limit=self._memory_limit))
