"""Gates against the full tables that they stand for, on few cases.

The truth has gates. The pump station is the bundled example, whose gates have two or three causes. In "8 causes",
four effects are each a noisy OR of the same eight causes. The figures of both networks are invented.

The gates' lead is modest because the tables inherit their shape from the prior. One run of the 60 ends 0.0103 above
EM, through the order of its cases: ten shuffles of them end 0.0045 to 0.0086 above.
"""

import warnings
from collections.abc import Iterator
from importlib.resources import files
from itertools import product

import numpy as np

from beliefstream import BeliefstreamWarning, load
from beliefstream.fitting.calls import fit
from beliefstream.io.networks.exporting import without_gates
from beliefstream.network.model import Network, Node
from benchmarks.accuracy.grid import LABELS, verdict
from benchmarks.accuracy.priors import worth
from benchmarks.accuracy.tables import mean, mean_and_worst
from benchmarks.accuracy.trials import HONEST, SEEDS, WRONG, Setting, Trial, by_column, one_pass
from benchmarks.measure import print_table

COUNTS = (30, 200, 1000)
METHODS = ("prior", "auto, gates", "auto, tables", "EM, gates", "EM, tables")


def wide_gates(causes: int = 8, effects: int = 4) -> Network:
    """Invented figures: every effect is a noisy OR of every cause."""
    random, names = np.random.default_rng(0), tuple(f"cause{index}" for index in range(causes))

    def node(name: str, parents: tuple[str, ...], present: list[float]) -> Node:
        mean = np.array([[1 - chance, chance] for chance in present])
        return Node(name, ("no", "yes"), parents, "max" if parents else None, mean, 0 * mean, mean.argmax(axis=1))

    nodes = [node(name, (), [random.uniform(0.1, 0.3)]) for name in names]
    for index in range(effects):
        links = [chance for strength in random.uniform(0.1, 0.9, causes) for chance in (0.0, strength)]
        nodes.append(node(f"effect{index}", names, [*links, 0.02]))
    return Network("wide", tuple(nodes))


def report() -> None:
    header = [*LABELS[:2], "Cases", *METHODS, "auto − EM, gates (worst)", "Target"]
    print_table("Excess log loss with 30% missing", header, _rows())


def _rows() -> Iterator[list[str]]:
    pump = load(str(files("beliefstream") / "examples" / "pump-station.true.yaml"))
    for (name, published), belief in product((("pump station", pump), ("8 causes", wide_gates())), (HONEST, WRONG)):
        trials = [Trial(Setting(name, published, belief, 0.3), seed) for seed in SEEDS]
        for count in COUNTS:
            loss = by_column([_losses(trial, count) for trial in trials])
            gaps, figures = loss["auto, gates"] - loss["EM, gates"], (mean(loss[it]) for it in METHODS)
            yield [name, str(belief), f"{count:,}", *figures, mean_and_worst(gaps), verdict(gaps)]


def _losses(trial: Trial, count: int) -> dict[str, float]:
    """The tables start from the same distribution as the gates, and each of their rows is worth as much."""
    with warnings.catch_warnings(action="ignore", category=BeliefstreamWarning):
        tables = worth(without_gates(trial.prior.network, "a table"), trial.setting.belief.experience)
    cases, losses = trial.cases(count), {"prior": trial.loss(trial.prior.network)}
    for form, prior in (("gates", trial.prior), ("tables", tables)):
        losses[f"auto, {form}"] = trial.loss(one_pass(prior.network, cases))
        losses[f"EM, {form}"] = trial.loss(fit(prior.network, cases).network)
    return losses
