"""Predict-then-learn accuracy on real cases, beside River's naive Bayes.

We start from the naive Bayes network of `init --blank unknown`. River's `CategoricalNB` is at its defaults. Both
see the same random orders, and the same intervals for numeric columns, cut from the whole file without its labels.
"Smoothed as River" gives our prior one count for each state.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from river.naive_bayes import CategoricalNB

from beliefstream import BeliefstreamWarning, Learner
from beliefstream.drafting.starter import naive_bayes
from beliefstream.io.logs.logs import open_log
from beliefstream.io.networks.document import parse_json
from beliefstream.io.networks.native import dump_json, from_document
from beliefstream.network.model import Network
from benchmarks.accuracy.priors import row_totals, worth
from benchmarks.accuracy.trials import SEEDS, Cases, by_column
from benchmarks.measure import print_table

DEFAULT_BINS = 4
# The file, the column to predict, and `init --bins`.
RUNS = (
    ("soybean", "class", DEFAULT_BINS),
    ("vote", "Class", DEFAULT_BINS),
    ("hypothyroid", "Class", DEFAULT_BINS),
    ("hypothyroid", "Class", 10),
)


def read(path: Path, target: str, bins: int) -> tuple[Network, Cases]:
    """The network that `init` writes, and the cases with each reading replaced by its interval."""
    with open_log(path, None) as log, warnings.catch_warnings(action="ignore", category=BeliefstreamWarning):
        raw = [findings for batch in log.batches() for findings in batch.without_errors().findings]
        document = naive_bayes(raw, log.layout.declared, path.stem, target, bins)
    network = from_document(parse_json(dump_json(document)), path.stem, None)
    learner = Learner(network)

    def states(case: dict[str, str]) -> dict[str, str]:
        known = {name: value for name, value in case.items() if name in network.index and value}
        return {name: _likeliest(it) for name, it in learner.query(known, list(known)).posteriors.items()}

    return network, [states(case) for case in raw]


def our_accuracy(network: Network, cases: Cases, target: str) -> float:
    learner, right = Learner(network), 0
    for case in cases:
        right += _likeliest(learner.query(_without(case, target), [target]).posteriors[target]) == case[target]
        learner.learn_one(case)
    return right / len(cases)


def river_accuracy(cases: Cases, target: str) -> float:
    model, right = CategoricalNB(), 0
    for case in cases:
        features = _without(case, target)
        right += model.predict_one(features) == case[target]
        model.learn_one(features, case[target])
    return right / len(cases)


def report(corpus: Path) -> None:
    header = ["Cases", "Rows", "auto", "auto, smoothed as River", "River", "Commonest class"]
    print_table("Predict-then-learn accuracy in %, with its range over the orders", header, _rows(corpus))


def _rows(corpus: Path) -> Iterator[list[str]]:
    for name, target, bins in RUNS:
        network, cases = read(corpus / "cases" / "uci" / f"{name}.arff", target, bins)
        laplace = worth(network, row_totals(network)(np.ones_like(network.flat_parameters()[0]))).network
        orders = ([cases[index] for index in np.random.default_rng(seed).permutation(len(cases))] for seed in SEEDS)
        shares = by_column(
            [
                {
                    "auto": our_accuracy(network, order, target),
                    "smoothed": our_accuracy(laplace, order, target),
                    "River": river_accuracy(order, target),
                }
                for order in orders
            ]
        )
        figures = (f"{100 * it.mean():.1f} ({100 * it.min():.1f}–{100 * it.max():.1f})" for it in shares.values())
        commonest = max(Counter(case[target] for case in cases).values()) / len(cases)
        yield [
            name + f", `--bins {bins}`" * (bins != DEFAULT_BINS),
            f"{len(cases):,}",
            *figures,
            f"{100 * commonest:.1f}",
        ]


def _likeliest(posterior: dict[str, float]) -> str:
    return max(posterior, key=posterior.__getitem__)


def _without(case: dict[str, str], target: str) -> dict[str, str]:
    return {name: state for name, state in case.items() if name != target}
