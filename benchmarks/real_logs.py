"""Accuracy on real logs of `init`, `replay` and `evaluate`, beside River's naive Bayes and logistic regression.

The consultations come with a split. The other logs are cut into five seeded folds, and each is tested once after
training on the rest. A test case that is rejected, for a value that training never saw, counts as wrong.

The rivals get every column that we use, with the same states and intervals. On the last fifth of the training cases,
River chooses whether a blank is left out or is a category, and scikit-learn its C. The regression also gets a column
for each blank, and the readings themselves, standardized.
"""

import argparse
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from river.naive_bayes import CategoricalNB

from beliefstream import Learner, evaluate
from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoding import Encoder
from beliefstream.cases.events import CaseEvent
from beliefstream.drafting.choices import Treatment
from beliefstream.drafting.naive import network_of
from beliefstream.drafting.reading import cases_of
from beliefstream.drafting.starter import drafted
from beliefstream.io.logs.logs import open_log
from beliefstream.network.model import Floats, Integers, Network
from benchmarks.measure import print_table

FOLDS, ORDERS, BINS, ARCS = 5, 3, 4, 20
# The files, and the column to predict.
LOGS: dict[str, tuple[list[str], str]] = {
    "dxy": (["symptoms/dxy.train.csv.gz", "symptoms/dxy.test.csv.gz"], "disease"),
    "mz10": (["symptoms/mz10.train.csv.gz", "symptoms/mz10.test.csv.gz"], "disease"),
    "child autopsies": (["autopsies/child.csv.gz"], "cause"),
    "neonate autopsies": (["autopsies/neonate.csv.gz"], "cause"),
    "soybean": (["cases/uci/soybean.arff"], "class"),
    "vote": (["cases/uci/vote.arff"], "Class"),
    "hypothyroid": (["cases/uci/hypothyroid.arff"], "Class"),
    "hepatitis": (["cases/uci/hepatitis.arff"], "Class"),
    "dermatology": (["cases/uci/dermatology.arff"], "class"),
    "mushroom": (["cases/uci/mushroom.arff"], "class"),
}
Cases = list[dict[str, Any]]


class Log(NamedTuple):
    parts: list[Cases]
    target: str
    declared: Mapping[str, Sequence[str]]

    def network(self, cases: Cases, blank: Treatment | None = None, arcs: int = 0) -> tuple[Network, Treatment]:
        draft = drafted(map(CaseEvent, cases), self.declared, "log", self.target, BINS, blank, arcs)
        return network_of(draft.document), draft.blanks.treatment

    def shuffled(self, seed: int) -> Cases:
        return [self.parts[0][at] for at in np.random.default_rng(seed).permutation(len(self.parts[0]))]

    def splits(self) -> Iterator[tuple[Cases, Cases]]:
        if len(self.parts) == 2:
            yield self.parts[0], self.parts[1]
            return
        cases = self.shuffled(0)
        for fold in range(FOLDS):
            yield [case for at, case in enumerate(cases) if at % FOLDS != fold], cases[fold::FOLDS]


def read(corpus: Path, name: str) -> Log:
    files, target = LOGS[name]
    parts = []
    for file in files:
        with open_log(corpus / file, None) as log:
            parts.append([case.evidence for case in cases_of(log, file, print)])
    return Log(parts, target, log.layout.declared)


def of_nodes(cases: Cases, network: Network) -> Cases:
    """The cases without the columns that made no node."""
    return [{name: finding for name, finding in case.items() if name in network.index} for case in cases]


def ours(network: Network, train: Cases, test: Cases) -> tuple[float, float]:
    """How many are right as finished cases, and as partial ones."""
    (learner := Learner(network)).learn_many(of_nodes(train, network))
    finished, partial = (evaluate(learner, of_nodes(test, network), partial=it) for it in (False, True))
    return finished["accuracy"] * finished["cases"], partial["accuracy"] * partial["cases"]


def coded(network: Network, cases: Cases) -> Integers:
    """The position of each node's state, the target's first. A blank or a value that is not known is −1."""
    encoder = Encoder(network)
    columns = []
    for name, at in network.index.items():
        values = list({case.get(name) for case in cases})
        encoded, _ = encoder.encode(CaseBatch.of({name: value} for value in values))
        codes = dict(zip(values, encoded.findings[:, at].tolist(), strict=True))
        columns.append([codes[case.get(name)] for case in cases])
    return np.array(columns).T


def best_of(settings: Sequence[Any], right: Callable[[Any, slice, slice], int], train: int) -> int:
    """`right` counts the hits among some cases, after learning others with a setting."""
    held_back = train * 4 // 5
    hits = {it: right(it, slice(held_back), slice(held_back, train)) if len(settings) > 1 else 0 for it in settings}
    chosen = max(settings, key=hits.__getitem__)
    return right(chosen, slice(train), slice(train, None))


def river(codes: Integers, train: int) -> int:
    def right(least: int, learned: slice, tested: slice) -> int:
        def features(row: list[int]) -> dict[int, int]:
            return {column: code for column, code in enumerate(row[1:]) if code >= least}

        model = CategoricalNB()
        for row in codes[learned].tolist():
            model.learn_one(features(row), row[0])
        return sum(model.predict_one(features(row)) == row[0] for row in codes[tested].tolist())

    return best_of((0, -1) if codes.min() < 0 else (0,), right, train)


def regression(network: Network, cases: Cases, codes: Integers, train: int) -> int:
    columns: list[Any] = []
    for at, node in enumerate(network.nodes[1:], start=1):
        columns += [codes[:, at] == code for code in np.unique(codes[:train, at])]
        if node.traits.intervals:
            raw = np.array([float(it[node.name]) if codes[row, at] >= 0 else math.nan for row, it in enumerate(cases)])
            columns.append(np.nan_to_num((raw - np.nanmean(raw[:train])) / np.nanstd(raw[:train])))
    features: Floats = np.column_stack(columns).astype(np.float64)

    def right(strength: float, learned: slice, tested: slice) -> int:
        model = import_module("sklearn.linear_model").LogisticRegression(C=strength, max_iter=1000)
        return int(
            (model.fit(features[learned], codes[learned, 0]).predict(features[tested]) == codes[tested, 0]).sum()
        )

    return best_of((1.0, 0.1, 10.0), right, train)


def with_interval(hits: float, cases: int) -> str:
    """Wilson's, at 95%."""
    z = NormalDist().inv_cdf(0.975)
    middle, half = hits + z * z / 2, z * math.sqrt(hits * max(cases - hits, 0) / cases + z * z / 4)
    low, high = (100 * end / (cases + z * z) for end in (middle - half, middle + half))
    return f"{100 * hits / cases:.1f} ({low:.1f}–{high:.1f})"


def tested(name: str, log: Log) -> list[str]:
    hits, count, chosen = np.zeros(6), 0, []
    for train, test in log.splits():
        (network, treatment), cases = log.network(train), train + test
        plain, with_arcs = log.network(train, Treatment.UNKNOWN)[0], log.network(train, treatment, ARCS)[0]
        codes = coded(network, cases)
        finished, partial = ours(network, train, test)
        rivals = river(codes, len(train)), regression(network, cases, codes, len(train))
        hits += finished, *rivals, ours(plain, train, test)[0], partial, ours(with_arcs, train, test)[0]
        count += len(test)
        chosen.append(treatment.value)
    return [name, f"{count:,}", *(with_interval(it, count) for it in hits), ", ".join(dict.fromkeys(chosen))]


def streamed(name: str, log: Log) -> list[str]:
    row = [name, f"{len(log.parts[0]):,}"]
    for blank in (None, Treatment.UNKNOWN):
        network, _ = log.network(log.parts[0], blank)
        runs = [evaluate(network, of_nodes(log.shuffled(seed), network), learn=True) for seed in range(ORDERS)]
        row.append(f"{100 * np.mean([it['accuracy'] for it in runs]):.1f}, {np.mean([it['brier'] for it in runs]):.3f}")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_logs", description=__doc__)
    parser.add_argument("corpus", nargs="?", type=Path, default=Path(os.environ.get("CORPUS") or "../shared/corpus"))
    parser.add_argument("--only", choices=LOGS, action="append", help="run just this log")
    arguments = parser.parse_args()
    if not (arguments.corpus / "symptoms").is_dir():
        parser.error(f"{arguments.corpus} lacks the folder symptoms. Give the folder of the corpus")
    warnings.simplefilter("ignore")
    print(", ".join(f"{name} {version(name)}" for name in ("river", "scikit-learn")))
    logs = {name: read(arguments.corpus, name) for name in arguments.only or LOGS}
    header = ["Log", "Tested", "`init`", "River", "Logistic regression", "`--blank unknown`", "As partial cases"]
    header += [f"`--arcs {ARCS}`", "Chosen"]
    print_table("Right in %, with its 95% interval", header, (tested(*it) for it in logs.items()))
    title = f"Predict-then-learn over {ORDERS} orders: right in %, and the Brier score"
    print_table(title, ["Log", "Cases", "`init`", "`--blank unknown`"], (streamed(*it) for it in logs.items()))


if __name__ == "__main__":
    main()
