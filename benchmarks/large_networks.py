"""Time and memory on networks with large cliques, with half the nodes observed.

Each contender runs in a process of its own, and its memory is that process's peak. A peer that runs out of time is
listed as not finished, as bayesian-cpp is on MUNIN, MUNIN1 and LINK.

A learner holds a σ, a prior and drift sums beside each mean, which on DIABETES is the whole of its excess over the
peer. On the others the excess is the workspace of the costliest cases.
"""

import statistics
from collections.abc import Iterator
from pathlib import Path

from beliefstream import Learner
from beliefstream.io.networks.formats import read_network
from beliefstream.model.learner import engine_of
from beliefstream.network.sampling import simulate
from benchmarks.isolated import OURS, Run, run_isolated
from benchmarks.measure import figure, print_table, ratios, spread
from benchmarks.peers import PEERS, check_agreement

NAMES = ["pigs", "diabetes", "munin", "munin1", "link"]
# The cost of a case has a long tail, which a few cases would miss.
_ROUNDS, _CASES = 5, 20


def run(folder: Path) -> None:
    header = ["Network", "Faster peer", "Peer, ms", "Learning, ms", "Ratio", "Peer, MiB", "Ours, MiB", "Did not finish"]
    print_table("Large cliques", header, _rows(folder))


def _rows(folder: Path) -> Iterator[list[str]]:
    for name in NAMES:
        network = read_network(folder / f"{name}.bif.gz")
        cases = list(simulate(network, _ROUNDS * _CASES, missing=0.5, seed=0))
        rounds = [cases[start::_ROUNDS] for start in range(_ROUNDS)]
        engine_of(Learner(network)).warm_up()  # or the compiler's memory would count
        ours = run_isolated(OURS, network, rounds)
        if not isinstance(ours, Run):
            raise SystemExit(f"beliefstream did not finish {name}: {ours}")
        outcomes = {peer: run_isolated(peer, network, rounds) for peer in PEERS}
        finished = {peer: outcome for peer, outcome in outcomes.items() if isinstance(outcome, Run)}
        failures = "; ".join(f"{peer} ({outcome})" for peer, outcome in outcomes.items() if peer not in finished)
        for peer, outcome in finished.items():
            check_agreement(ours.answers, outcome.answers, peer)
        if not finished:
            yield [name.upper(), "none", "", _millis(ours), "", "", figure(ours.memory), failures]
            continue
        peer, best = min(finished.items(), key=lambda entry: statistics.median(entry[1].seconds))
        ratio = spread(ratios(best.seconds, ours.seconds))
        yield [
            name.upper(),
            peer,
            _millis(best),
            _millis(ours),
            ratio,
            figure(best.memory),
            figure(ours.memory),
            failures,
        ]


def _millis(run: Run) -> str:
    return figure(statistics.median(run.seconds) * 1e3)
