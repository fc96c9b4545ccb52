"""Learning from simulated logs in which what is normal is seldom written down, and how often that is noticed.

The prior is 0.85 of the published table and 0.15 of a random row, and is worth 20 cases. Inner nodes are recorded half
of the time. The loss is the target's, given every leaf of held-out cases. The error is that of the leaves' rate of
being normal, which is their commonest state.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from beliefstream import Learner, Network, load, simulate
from beliefstream.network.blanks import findings_of, with_blanks
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from benchmarks.measure import print_table

# The network, its target, and the chances that an abnormal and a normal leaf are recorded.
SETTINGS = (
    ("alarm", "HYPOVOLEMIA", (0.8, 0.0)),
    ("child", "Disease", (0.9, 0.2)),
    ("child", "Disease", (0.8, 0.0)),
    ("hepar2", "Cirrhosis", (0.8, 0.0)),
)
CASES, HELD_OUT, WORTH, NOISE = 20_000, 5000, 20, 0.15
SEEDS, LOGS_AT_RANDOM, CASES_AT_RANDOM = 5, 50, 3000


def noisy_prior(truth: Network, seed: int) -> Network:
    random, nodes = np.random.default_rng(seed), []
    for node in truth.nodes:
        mean = (1 - NOISE) * node.mean + NOISE * random.dirichlet(np.ones(len(node.states)), len(node.mean))
        sigma = np.sqrt(mean * (1 - mean) / (WORTH + 1))
        sigma[np.arange(len(mean)), node.reference] = 0
        nodes.append(replace(node, mean=mean, sigma=sigma))
    return replace(truth, nodes=tuple(nodes))


def _learned(prior: Network, cases: list[dict[str, str]]) -> tuple[Learner, bool]:
    """The model, and whether its blanks drew the notice."""
    processor = Processor(ModelSpec(prior, results=False))
    for start in range(0, len(cases), 2000):
        processor.process(Event(at, {"evidence": it}) for at, it in enumerate(cases[start : start + 2000], start))
    return processor.learner, any(notice.kind == "not_at_random" for notice in processor.status().notices)


def _figures(learner: Learner, truth: Network, held_out: list[dict[str, str]]) -> tuple[float, float]:
    (target,), leaves = truth.targets, [node.name for node in findings_of(truth)]
    posteriors = learner.predict_many(
        ({name: case[name] for name in leaves} for case in held_out), [target], partial=True
    )
    labels = [truth[target].states.index(case[target]) for case in held_out]
    loss = -np.log(np.maximum(posteriors[target][np.arange(len(labels)), labels], 1e-300)).mean()
    true, found = (it.predict_one({}, partial=True) for it in (Learner(truth), learner))
    normal = {name: max(true[name], key=true[name].__getitem__) for name in leaves}
    return float(loss), float(np.mean([abs(true[name][it] - found[name][it]) for name, it in normal.items()]))


def _rows(folder: Path) -> Iterator[list[str]]:
    at_random = [(name, target, None) for name, target in dict.fromkeys(it[:2] for it in SETTINGS)]
    for name, target, recorded in (*SETTINGS, *at_random):
        truth, runs, noticed = replace(load(folder / f"{name}.bif.gz"), targets=(target,)), [], 0
        for seed in range(SEEDS):
            prior, held_out = noisy_prior(truth, seed), list(simulate(truth, HELD_OUT, seed=1000 + seed))
            cases = list(simulate(truth, CASES, missing=0.5, recorded=recorded, seed=seed))
            (unknown, is_noticed), (informative, _) = (
                _learned(with_blanks(prior, it), cases) for it in ("unknown", "informative")
            )
            runs.append(
                [_figures(it, truth, held_out) for it in (Learner(truth), Learner(prior), unknown, informative)]
            )
            noticed += is_noticed
        (true_loss, _), *others = np.mean(runs, axis=0)
        worst = np.max([run[3][0] - run[1][0] for run in runs])
        cells = [f"{loss:.3f}, {error:.2f}" for loss, error in others]
        yield [name, str(recorded or "at random"), f"{true_loss:.3f}", *cells, f"{worst:+.3f}", f"{noticed} of {SEEDS}"]


def _false_notices(folder: Path) -> int:
    truths = [load(folder / f"{name}.bif.gz") for name in dict.fromkeys(it[0] for it in SETTINGS)]
    count = 0
    for seed in range(LOGS_AT_RANDOM):
        truth, missing = truths[seed % len(truths)], 0.1 + 0.2 * (seed % 5)
        count += _learned(noisy_prior(truth, seed), list(simulate(truth, CASES_AT_RANDOM, missing=missing, seed=seed)))[
            1
        ]
    return count


def run(folder: Path) -> None:
    header = ["network", "recorded", "truth", "prior", "unknown", "informative", "worst over prior", "noticed"]
    print_table("Blanks: the target's log loss, and the error of the rates", header, _rows(folder))
    print(f"\nNoticed in {_false_notices(folder)} of {LOGS_AT_RANDOM} logs that are missing at random.")
