"""Noisy-OR gates on simulated networks: cost against width, and a two-layer diagnostic network.

pyAgrum works on a gate's full table, so it is not run past 18 causes. The two-layer network has 600 diseases and
4,000 findings of 5 to 15 causes each, and a case has 10 positive and 50 negative findings.
"""

import statistics
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from beliefstream import Learner, Network, simulate
from beliefstream.model.learner import engine_of
from beliefstream.network.assembly import NodeDraft, RowDraft, assemble
from beliefstream.network.estimates import Estimate
from benchmarks.isolated import OURS, Run, run_isolated
from benchmarks.measure import figure, in_turns, micros, print_table, ratios, spread, timed
from benchmarks.peers import PEERS, Case, check_agreement

PLOT = Path("docs/images/cost-against-gate-width.png")
_WIDTHS = [3, 10, 14, 18, 30, 100, 300, 1000, 3000]
_WIDEST_TABLE = 18
_STATES = ["no", "yes"]


def run(_: Path) -> None:
    _widths()
    _two_layers()


def _cause(name: str, p: float) -> NodeDraft:
    return NodeDraft(name, _STATES, rows=[RowDraft({}, {"yes": Estimate(p)})])


def _noisy_or(name: str, strengths: Mapping[str, float], leak: float) -> NodeDraft:
    rows = [RowDraft({cause: "yes"}, {"yes": Estimate(p)}) for cause, p in strengths.items()]
    return NodeDraft(name, _STATES, list(strengths), "max", [*rows, RowDraft({}, {"yes": Estimate(leak)})])


def _one_gate(width: int, p: float) -> tuple[Network, list[Case]]:
    """Half the causes are observed, and the gate is seen present, which is its costly state."""
    causes = [_cause(f"u{number}", p) for number in range(width)]
    network = assemble("gate", [*causes, _noisy_or("x", {it.name: 0.3 for it in causes}, 0.01)], 10)
    count = max(30_000 // width, 20)
    return network, [case | {"x": "yes"} for case in simulate(network, count, missing=0.5, seed=0)]


def _time_learning(network: Network, cases: list[Case]) -> float:
    learner = Learner(network)
    engine_of(learner).warm_up()
    return timed(lambda: learner.learn_many(cases)) / len(cases)


def _time_agrum(network: Network, cases: list[Case]) -> float:
    engine = PEERS["pyAgrum Lazy"](network)
    ours = {name: list(it.values()) for name, it in Learner(network).predict_one(cases[0]).items()}
    check_agreement(ours, engine([cases[0]]) if len(cases[0]) < len(ours) else ours, "pyAgrum")
    return timed(lambda: engine(cases[:5])) / 5


def _widths() -> None:
    gates = {width: _one_gate(width, 0.02) for width in _WIDTHS}
    ours = in_turns({str(width): partial(_time_learning, *gate) for width, gate in gates.items()}, 5)
    peers = in_turns({str(it): partial(_time_agrum, *gates[it]) for it in _WIDTHS if it <= _WIDEST_TABLE}, 3)
    rows = (
        [
            width,
            micros(times),
            spread(ratios(times, ours["100"])),
            micros(peers[width]) if width in peers else "not run",
        ]
        for width, times in ours.items()
    )
    print_table("One gate", ["Causes", "Learning, µs", "Against 100 causes", "pyAgrum's posteriors, µs"], rows)

    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    plot, axes = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
    for label, times in (("beliefstream, learning", ours), ("pyAgrum, posteriors", peers)):
        axes.loglog(list(map(int, times)), [statistics.median(it) * 1e6 for it in times.values()], "o-", label=label)
    axes.set(xlabel="causes of one noisy-OR gate", ylabel="µs for one simulated case")
    axes.grid(alpha=0.3)
    axes.legend()
    plot.savefig(PLOT, dpi=110)


def _two_layers() -> None:
    random = np.random.default_rng(0)
    diseases = [_cause(f"d{number}", p) for number, p in enumerate(10 ** random.uniform(-4, -1.5, 600))]
    findings = []
    for number in range(4000):
        causes = random.choice(600, random.integers(5, 16), replace=False)
        strengths = {f"d{cause}": random.uniform(0.05, 0.9) for cause in causes}
        findings.append(_noisy_or(f"f{number}", strengths, 10 ** random.uniform(-3, -2)))
    network = assemble("two layers", diseases + findings, 10)

    def case() -> Case:
        seen = random.choice(4000, 60, replace=False)
        return {f"f{number}": "yes" if position < 10 else "no" for position, number in enumerate(seen)}

    rounds, targets = [[case() for _ in range(5)] for _ in range(3)], [it.name for it in diseases]
    ours, theirs = (run_isolated(name, network, rounds, targets) for name in (OURS, "pyAgrum Lazy"))
    if not isinstance(ours, Run):
        raise SystemExit(f"beliefstream did not finish: {ours}")
    row = [figure(statistics.median(ours.seconds) * 1e3), figure(ours.memory)]
    if isinstance(theirs, Run):
        check_agreement(ours.answers, theirs.answers, "pyAgrum")
        row += [figure(statistics.median(theirs.seconds) * 1e3), spread(ratios(theirs.seconds, ours.seconds))]
    else:
        row += [theirs, ""]
    print_table(
        "600 diseases by 4,000 findings", ["Learning, ms", "Ours, MiB", "pyAgrum's posteriors, ms", "Ratio"], [row]
    )
