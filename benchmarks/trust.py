"""What learned trust gains where the prior is wrong, what it costs where it is right, and its time.

python -m benchmarks.trust FOLDER_WITH_BIF_FILES [--autopsies FOLDER]
"""

import argparse
import csv
import gzip
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from beliefstream import Learner, evaluate, load, simulate
from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.findings_column import Evidence
from beliefstream.cli.demonstration import bundled
from beliefstream.common.options import Rule, Trust
from beliefstream.model.learner import engine_of
from beliefstream.network.model import Network
from benchmarks.accuracy.priors import honest, worth, wrong
from benchmarks.coverage import MISSING, share_held
from benchmarks.measure import in_turns, print_table, ratios, spread

STOPS = (100, 1000, 5000)
HELD_OUT = 20_000
PARTS = ("simulated", "autopsies", "time")

#: From a published network to a prior and a truth.
Setting = Callable[[Network, np.random.Generator], tuple[Network, Network]]


def _honest(published: Network, random: np.random.Generator) -> tuple[Network, Network]:
    prior, truth = honest(published, 20, random)
    return prior.network, truth


def _wrong(published: Network, random: np.random.Generator) -> tuple[Network, Network]:
    prior, truth = wrong(published, 100, random)
    return prior.network, truth


def _partly_wrong(published: Network, random: np.random.Generator) -> tuple[Network, Network]:
    prior, truth = honest(published, 100, random)
    for node in truth.nodes:
        for row in np.flatnonzero(random.random(len(node.mean)) < 0.1):
            if node.has_effect(int(row)):
                node.mean[row] = random.dirichlet(np.ones(len(node.states)))
    return prior.network, truth


def _right(published: Network, _: np.random.Generator) -> tuple[Network, Network]:
    return worth(published, 10).network, published


SETTINGS: dict[str, Setting] = {
    "honest, worth 20": _honest,
    "wrong, worth 100": _wrong,
    "honest and worth 100, but a tenth of the rows are random": _partly_wrong,
    "exactly right, worth 10": _right,
}


def _log_loss(learner: Learner, cases: list[Evidence]) -> float:
    engine = engine_of(learner)
    return -float(np.mean(engine.diagnose(engine.encode(CaseBatch.of(cases)), ()).log_likelihoods))


def trial(prior: Network, truth: Network, rule: Rule, seed: int) -> Iterator[list[float]]:
    """For each kind of trust: the excess log loss at each stop, the coverage, and whether a family was ever wrong."""
    cases: list[Evidence] = list(simulate(truth, STOPS[-1] + HELD_OUT, missing=MISSING, seed=seed))
    held_out = cases[STOPS[-1] :]
    least = _log_loss(Learner(truth), held_out)
    for trust in Trust:
        learner, losses, named = Learner(prior, rule, trust=trust), [], False
        for start, stop in zip((0, *STOPS), STOPS, strict=False):
            learner.learn_many(cases[start:stop])
            losses.append(_log_loss(learner, held_out) - least)
            named |= any(it.is_wrong for it in learner.worth)
        mean, sigma = learner.network.flat_parameters()
        free = sigma > 0
        yield [*losses, share_held(mean[free], sigma[free], truth.flat_parameters()[0][free]), named]


def simulated(networks: dict[str, Network], rule: Rule, seeds: int) -> Iterator[list[str]]:
    for name, published in networks.items():
        for title, setting in SETTINGS.items():
            pairs = (setting(published, np.random.default_rng(seed)) for seed in range(seeds))
            means = np.mean([list(trial(*pair, rule, seed)) for seed, pair in enumerate(pairs)], axis=0)
            cells = [f"{', '.join(f'{it:.3f}' for it in losses)}; {held:.2f}" for *losses, held, _ in means]
            yield [name, title, *cells, f"{means[0, -1] * seeds:.0f} of {seeds}"]


def autopsies(folder: Path, rule: Rule) -> Iterator[list[str]]:
    for name in ("child", "neonate"):
        with gzip.open(folder / f"{name}.csv.gz", "rt") as file:
            cases = [{key: it for key, it in row.items() if it and key != "site"} for row in csv.DictReader(file)]
        for ess in (1000, 10):
            prior = load(folder / f"{name}.json.gz", ess=ess)
            found = [evaluate(Learner(prior, rule, trust=trust), cases, "cause", learn=True) for trust in Trust]
            yield [name, f"{ess:,}", *(f"{it['log_loss']:.2f}; {it['accuracy']:.3f}" for it in found)]


def times(networks: dict[str, Network], rule: Rule, count: int, rounds: int) -> Iterator[list[str]]:
    for name, published in networks.items():
        prior, truth = _wrong(published, np.random.default_rng(0))
        cases = list(simulate(truth, count // 20, missing=MISSING, seed=0))

        def seconds(network: Network, cases: list[dict[str, str]] = cases) -> float:
            start = time.process_time()
            Learner(network, rule).learn_many(chain.from_iterable(repeat(cases, 20)))
            return time.process_time() - start

        Learner(prior).learn_many(cases[:100])
        jobs = {trust.value: partial(seconds, replace(prior, trust=trust)) for trust in Trust}
        stated, learned = in_turns(jobs, rounds).values()
        yield [name, f"{np.median(stated):.2f}", f"{np.median(learned):.2f}", spread(ratios(learned, stated))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds alarm.bif.gz and child.bif.gz")
    parser.add_argument("--autopsies", type=Path, help="holds child and neonate, each as .json.gz and .csv.gz")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--rule", type=Rule, default=Rule.AUTO)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--timed-cases", type=int, default=1_000_000)
    asked = parser.parse_args()
    parts = [asked.only] if asked.only else PARTS
    networks = {name.upper(): load(asked.folder / f"{name}.bif.gz") for name in ("alarm", "child")}
    networks["pump station"] = bundled("pump-station.true.yaml")
    if "simulated" in parts:
        header = ["Network", "Prior", "As stated", "Trust learned", "Runs that name a family"]
        title = f"Excess log loss after {STOPS} cases; coverage"
        print_table(title, header, simulated(networks, asked.rule, asked.seeds))
    if "autopsies" in parts and asked.autopsies:
        header = ["Set", "Stated worth", "As stated", "Trust learned"]
        print_table("The cause's log loss; accuracy", header, autopsies(asked.autopsies, asked.rule))
    if "time" in parts:
        header = ["Network", "As stated", "Trust learned", "Ratio"]
        title = f"Processor seconds for {asked.timed_cases:,} cases"
        print_table(title, header, times(networks, asked.rule, asked.timed_cases, rounds=3))


if __name__ == "__main__":
    main()
