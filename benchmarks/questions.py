"""The five most probable explanations: among a gate's causes, and over all nodes of published networks."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from beliefstream import Learner, Network, load, simulate
from benchmarks.measure import figure, in_turns, print_table, ratios, spread

ROUNDS, BEST = 5, 5


def _seconds(job: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        job()
    return (time.process_time() - start) / repeats


def _gates(causes: int, gates: int) -> tuple[Network, dict[str, str], list[str]]:
    """Noisy-ORs that share all their causes, of which about two are present."""
    random, names, states = np.random.default_rng(0), [f"cause {it}" for it in range(causes)], ["no", "yes"]
    nodes: list[dict[str, Any]] = [
        {"name": name, "states": states, "rows": [{"p": {"yes": random.uniform(0.4, 4) / causes}}]} for name in names
    ]
    for gate in range(gates):
        rows = [{"given": {name: "yes"}, "p": {"yes": random.uniform(0.05, 0.9)}} for name in names]
        rows.append({"p": {"yes": 0.01}})
        nodes.append({"name": f"sign {gate}", "states": states, "parents": names, "gate": "max", "rows": rows})
    return Network.from_dict({"nodes": nodes}), {f"sign {gate}": "yes" for gate in range(gates)}, names


def _row(label: str, network: Network, case: dict[str, Any], nodes: Sequence[str]) -> list[str]:
    learner = Learner(network)
    learner.warm_up()  # type: ignore[attr-defined]
    jobs = {
        "search": lambda: _seconds(lambda: learner.most_probable(case, nodes, BEST)),
        "query": lambda: _seconds(lambda: learner.query(case, nodes), repeats=20),
    }
    times = in_turns(jobs, ROUNDS)
    digits = sum(np.log10(len(network[name].states)) for name in nodes if case.get(name) is None)
    return [label, f"10^{digits:.0f}", figure(1e3 * median(times["search"])), spread(ratios(*times.values()))]


def _rows(folder: Path) -> Iterator[list[str]]:
    for causes, gates in ((40, 1), (40, 3), (1000, 1)):
        yield _row(f"{causes:,} causes of {gates} gate{'s' * (gates > 1)}", *_gates(causes, gates))
    for name in ("alarm", "hepar2", "andes", "pigs"):
        network = load(folder / f"{name}.bif.gz")
        (case,) = simulate(network, 1, missing=0.8, seed=1)
        yield _row(f"all {len(network.nodes)} nodes of {name}", network, dict(case), list(network.index))


def run(folder: Path) -> None:
    header = ("Among", "Combinations", "Processor time, ms", "Against a query of the same nodes")
    print_table(f"The {BEST} most probable explanations", header, _rows(folder))


if __name__ == "__main__":
    run(Path(sys.argv[1]))
