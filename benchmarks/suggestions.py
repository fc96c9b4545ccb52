"""Whether `suggest` finds arcs that were cut from a network, and adds none to a whole one. The cases are simulated.

The prior is 0.85 of the truth and 0.15 random, and worth 20 cases. A cut arc's rows are averaged. An arc counts as
found if its two nodes are joined again, in either direction.
"""

import argparse
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import beliefstream
from beliefstream import Learner, load, simulate
from beliefstream.drafting.suggesting import suggest
from beliefstream.network.model import Network, Node
from benchmarks.measure import print_table

CASES, TEST_CASES, MISSING, ESS = 10_000, 5000, 0.3, 20
PUMP_STATION = Path(beliefstream.__file__).parent / "examples" / "pump-station.true.yaml"
Pair = tuple[str, str]


def blurred(truth: Network, random: np.random.Generator) -> Network:
    """A gate's rows that have no effect stay so."""

    def blur(node: Node) -> Node:
        has_effect = np.array([[node.has_effect(row)] for row in range(len(node.mean))])
        noise = random.dirichlet(np.ones(len(node.states)), len(node.mean))
        return worth(replace(node, mean=np.where(has_effect, 0.85 * node.mean + 0.15 * noise, node.mean)))

    return replace(truth, nodes=tuple(map(blur, truth.nodes)))


def worth(node: Node) -> Node:
    reference, sigma = node.mean.argmax(axis=1), np.sqrt(node.mean * (1 - node.mean) / (ESS + 1))
    sigma[np.arange(len(reference)), reference] = 0.0
    return replace(node, sigma=sigma, reference=reference)


def without_arc(network: Network, parent: str, child: str) -> Network:
    node = network[child]
    sizes, at = [len(network[it].states) for it in node.parents], node.parents.index(parent)
    if node.gate:
        mean = np.delete(node.mean, slice(sum(sizes[:at]), sum(sizes[: at + 1])), axis=0)
    else:
        mean = node.mean.reshape(*sizes, -1).mean(axis=at).reshape(-1, len(node.states))
    cut = worth(replace(node, parents=tuple(it for it in node.parents if it != parent), mean=mean))
    return replace(network, nodes=tuple(cut if it is node else it for it in network.nodes))


def run_once(truth: Network, cuts: int, hides: bool, seed: int) -> tuple[list[Pair], int, list[float], float]:
    """The cut arcs that were missed, how many others were added, the excess loss before and after, and the time."""
    random = np.random.default_rng(seed)
    prior = blurred(truth, random)
    children = [node for node in truth.nodes if node.gate] or truth.nodes
    arcs = [(parent, node.name) for node in children for parent in node.parents]
    cut = [arcs[at] for at in random.permutation(len(arcs))[:cuts]]
    for arc in cut:
        prior = without_arc(prior, *arc)
    hidden = [parent for parent, _ in cut] if hides else []
    cases = list(simulate(truth, CASES, missing=MISSING, hide=hidden, seed=seed))
    start = time.process_time()
    found = suggest(prior, cases)
    seconds, joined = time.process_time() - start, {frozenset(arc[:2]) for arc in found.arcs}
    missed = [arc for arc in cut if frozenset(arc) not in joined]

    test = list(simulate(truth, TEST_CASES, missing=MISSING, hide=hidden, seed=1000 + seed))
    losses = []
    for network, taught in ((truth, []), (prior, cases), (found.network, cases)):
        (learner := Learner(network)).learn_many(taught)
        losses.append(-float(np.mean([it[0] for it in learner.run(test, learn=False) if isinstance(it, tuple)])))
    return missed, len(joined) - (cuts - len(missed)), [it - losses[0] for it in losses[1:]], seconds


def rows(folder: Path, large: bool) -> Iterator[list[str]]:
    small = {
        "ALARM": (folder / "alarm.bif.gz", 4),
        "CHILD": (folder / "child.bif.gz", 4),
        "pump station": (PUMP_STATION, 2),
    }
    runs = [(name, path, cuts, False, 5) for name, (path, cuts) in small.items()]
    runs += [(name, path, 0, False, 10) for name, (path, _) in small.items()]
    runs += [(name, path, 1, True, 5) for name, (path, _) in small.items()]
    if large:
        runs = [(name.upper(), folder / f"{name}.bif.gz", 4, False, 1) for name in ("andes", "pigs")]
    for name, path, cuts, hides, seeds in runs:
        truth = load(path)
        missed, added, losses, seconds = zip(
            *(run_once(truth, cuts, hides, seed) for seed in range(seeds)), strict=True
        )
        lost = [f"{parent} → {child}" for arcs in missed for parent, child in arcs]
        yield [
            f"{name} ({len(truth.nodes)} nodes)",
            f"{cuts}{', from a hidden node' * hides}",
            str(seeds),
            f"{cuts * seeds - len(lost)} of {cuts * seeds}" if cuts else "",
            str(sum(added)),
            " → ".join(f"{it:.3f}" for it in np.mean(losses, axis=0)),
            f"{np.mean(seconds):.1f}",
            ", ".join(lost),
        ]


def main() -> None:
    corpus = Path(os.environ.get("CORPUS") or "../shared/corpus")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suggestions", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=corpus / "networks/bif", help="holds NAME.bif.gz")
    parser.add_argument("--large", action="store_true", help="run ANDES and PIGS instead, once each")
    arguments = parser.parse_args()
    if not (arguments.folder / "alarm.bif.gz").is_file():
        parser.error(f"{arguments.folder} lacks alarm.bif.gz. Give a folder of the bnlearn repository's networks")
    header = ["Network", "Arcs cut", "Seeds", "Found", "Others added", "Excess loss", "Processor seconds", "Missed"]
    print_table(f"`suggest` on {CASES:,} cases, {MISSING:.0%} missing", header, rows(arguments.folder, arguments.large))


if __name__ == "__main__":
    main()
