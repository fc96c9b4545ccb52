"""How soon drift is raised, how well a faded model follows, and how often a steady stream raises an alarm.

python -m benchmarks.drift ALARM_FILE
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beliefstream import Learner, load, simulate
from beliefstream.cli.demonstration import HIDDEN, bundled
from beliefstream.model.loading import with_trust
from beliefstream.network.model import Network

MISSING = 0.3
BEFORE, AFTER = 0.2, 0.5
SETTLING = 10_000
# How many cases must reach the row after the change before the model's estimate is read.
FOLLOWING = 5_000


class Change(NamedTuple):
    """One parameter of a binary table."""

    node: str
    given: dict[str, str]
    state: str

    def place(self, network: Network) -> tuple[int, int]:
        node = network[self.node]
        return list(network.conditions(node)).index(self.given), node.states.index(self.state)

    def set_to(self, network: Network, value: float) -> Network:
        """The network with that parameter at `value`, worth ten cases."""
        node, (row, state) = network[self.node], self.place(network)
        mean, sigma = node.mean.copy(), node.sigma.copy()
        mean[row], mean[row, state] = 1 - value, value
        sigma[row, sigma[row] > 0] = np.sqrt(value * (1 - value) / 11)
        nodes = tuple(replace(it, mean=mean, sigma=sigma) if it is node else it for it in network.nodes)
        return replace(network, nodes=nodes)


class Response(NamedTuple):
    """`delay` counts the cases that reached the row before the first alarm, which named `nodes[0]`."""

    delay: int | None
    nodes: list[str]
    error: float


def respond(network: Network, change: Change, window: float | None, seed: int, settling: int = SETTLING) -> Response:
    old, new = change.set_to(network, BEFORE), change.set_to(network, AFTER)
    learner = Learner(old, window=window)
    learner.learn_many(simulate(old, settling, missing=MISSING, seed=2 * seed))
    # One seed gives the same cases with and without missing values, so the first tells which reach the row.
    whole, seen = (simulate(new, 2**62, missing=share, seed=2 * seed + 1) for share in (0, MISSING))
    reached: list[bool] = []
    while sum(reached) < FOLLOWING:
        reached += [change.given.items() <= case.items() for case in islice(whole, 1000)]
        learner.learn_many(islice(seen, 1000))
    alarms = learner.drift.alarms
    delay = sum(reached[: max(alarms[0].case - settling, 0)]) if alarms else None
    error = abs(learner.network[change.node].mean[change.place(network)] - AFTER)
    return Response(delay, [alarm.node for alarm in alarms], error)


def false_alarms(
    prior: Network, truth: Network, hide: Sequence[str], runs: int, count: int, windows: Sequence[float | None]
) -> list[int]:
    """For each window, the alarms of all runs together."""
    totals = [0] * len(windows)
    for seed in range(runs):
        learners = [Learner(prior, window=window) for window in windows]
        cases = simulate(truth, count, missing=MISSING, hide=hide, seed=1000 + seed)
        while batch := list(islice(cases, 5000)):
            for learner in learners:
                learner.learn_many(batch)
        totals = [total + sum(it.drift.alarm_counts.values()) for total, it in zip(totals, learners, strict=True)]
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("alarm", type=Path, help="the ALARM network")
    parser.add_argument("--runs", type=int, default=20)
    asked = parser.parse_args()
    alarm, pump = load(asked.alarm), bundled("pump-station.true.yaml")

    for network, change in (
        (pump, Change("oil_debris", {"bearing_wear": "none"}, "found")),
        (alarm, Change("HYPOVOLEMIA", {}, "TRUE")),
    ):
        for window in (None, 1000, 500, 200):
            runs = [respond(network, change, window, seed) for seed in range(asked.runs)]
            delays = [it.delay for it in runs if it.delay is not None] or [0]
            print(
                f"{change.node}, window {window}: raised in {sum(it.delay is not None for it in runs)} of {len(runs)}, "
                f"only that node in {sum(set(it.nodes) == {change.node} for it in runs)}, "
                f"first in {sum(it.nodes[:1] == [change.node] for it in runs)}; delay {np.median(delays):.0f}, "
                f"at most {max(delays)}; error at most {max(it.error for it in runs):.3f}",
                flush=True,
            )
    for name, prior, truth, hide in (
        ("pump station from the expert's prior", with_trust(bundled("pump-station.yaml"), "stated"), pump, [HIDDEN]),
        ("ALARM", alarm, alarm, []),
    ):
        plain, faded = false_alarms(prior, truth, hide, asked.runs, 100_000, (None, 1000))
        print(f"{name}, {asked.runs} steady runs: {plain} false alarms, and {faded} with window 1000", flush=True)


if __name__ == "__main__":
    main()
