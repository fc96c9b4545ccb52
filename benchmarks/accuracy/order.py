"""Cases in time order: sorted logs, a rate that changes, and real logs as they were recorded.

A sorted log is the harshest order, as each part of it is unlike the whole. With gaps there are two ways to sort. "As
written" goes by the values in the log, with the blanks first. "By the truth" goes by the values before any went
missing, as when a fault sets in and is not always recorded.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from beliefstream import BeliefstreamWarning, Learner, Network, draft, fit, load, simulate
from beliefstream.cli.demonstration import bundled
from beliefstream.io.logs.logs import open_log
from beliefstream.model.loading import with_trust
from benchmarks.accuracy.baselines import log_likelihoods
from benchmarks.accuracy.grid import published
from benchmarks.accuracy.tables import mean, mean_and_worst, signed
from benchmarks.accuracy.trials import SEEDS, WRONG, Cases, Setting, Trial, by_column, one_pass
from benchmarks.measure import print_table

CASES = 20_000
#: Two of ALARM's diagnoses, as a log is most often grouped by those.
FAULTS = ("HYPOVOLEMIA", "LVFAILURE")
#: How far a sorted log may end above the shuffled one, in nats per case, for each share of missing values.
TARGETS = {0.0: 0.002, 0.3: 0.015}
RARE, COMMON, WINDOW = 0.02, 0.4, 10_000

_PAIRS = 20
_SORTINGS = ("as written", "by the truth")
# Each real log, the column to diagnose, and the expert's network if it has one.
_REAL_LOGS = (
    ("cases/uci/soybean.arff", "class", None),
    ("machines/skab_valves.csv.gz", "label", None),
    ("machines/pump.train.csv.gz", None, "machines/pump.yaml"),
)


def orders(trial: Trial, nodes: Sequence[str], seed: int) -> dict[str, Cases]:
    """The same cases as simulated, and sorted by the `nodes` in both ways."""
    whole = list(simulate(trial.truth, CASES, seed=1000 + seed))
    is_kept = np.random.default_rng(seed).random((CASES, len(trial.truth.nodes))) >= trial.setting.missing
    written = [
        {name: state for (name, state), kept in zip(case.items(), row, strict=True) if kept}
        for case, row in zip(whole, is_kept.tolist(), strict=True)
    ]

    def sorted_by(keys: Cases) -> Cases:
        places = sorted(range(CASES), key=lambda at: [keys[at].get(name, "") for name in nodes])
        return [written[at] for at in places]

    return {"shuffled": written, "as written": sorted_by(written), "by the truth": sorted_by(whole)}


def losses(setting: Setting, nodes: Sequence[str], seed: int) -> dict[str, float]:
    """One pass in each order."""
    trial = Trial(setting, seed)
    logs = orders(trial, nodes, seed)
    return {order: trial.loss(one_pass(trial.prior.network, cases)) for order, cases in logs.items()}


def at_rate(rate: float, count: int) -> Cases:
    """Cases of one node, with its faults evenly spread, so that no figure depends on chance."""
    is_worn = np.diff(np.floor(rate * np.arange(count + 1))) > 0
    return [{"bearing": "worn" if it else "sound"} for it in is_worn]


def bearing(worn: float, worth: float, window: float | None = None) -> Network:
    node = {"name": "bearing", "states": ["sound", "worn"], "rows": [{"p": {"worn": worn}}]}
    return Network.from_dict(
        {"name": "bearing", "ess": worth, "nodes": [node]} | ({"window": window} if window else {})
    )


def share_followed(learner: Learner, before: float, after: float, window: int = WINDOW) -> float:
    """How much of the way from one rate to the other the mean goes in one window of cases."""
    learner.learn_many(at_rate(after, window))
    return float((learner.network["bearing"].mean[0, 1] - before) / (after - before))


def settled(prior: Network, rate: float, **options: Any) -> Learner:
    learner = Learner(prior, **options)
    learner.learn_many(at_rate(rate, round(10 * (prior.window or WINDOW))))
    return learner


def report(corpus: Path) -> None:
    header = ["Network", "Missing", "Sorted by", "Shuffled", *(f"Sorted {it}, less that" for it in _SORTINGS)]
    print_table(
        f"Excess log loss after {CASES:,} cases: mean (worst), and runs within the target", header, _sorted(corpus)
    )
    header = ["Network", "Missing", "Trust", "Shuffled", "Sorted by the truth", "`fit`"]
    print_table(f"Learned trust and batch EM, on {len(SEEDS)} random pairs", header, _remedies(corpus))
    header = ["Prior", f"{RARE:.0%} to {COMMON:.0%}", f"{COMMON:.0%} to {RARE:.0%}"]
    print_table(f"Share of a change that is followed in one window of {WINDOW:,}", header, _changes())
    header = ["Log", "Cases", "In its own order", "Shuffled, less that", "`fit`, less that"]
    print_table("Log loss of a real log under the model that learned it", header, _real(corpus))


def _settings(corpus: Path) -> list[Setting]:
    networks = {"ALARM": published(corpus, "ALARM"), "pump station": bundled("pump-station.true.yaml")}
    return [Setting(name, network, WRONG, missing) for name, network in networks.items() for missing in TARGETS]


def _random_pair(network: Network, seed: int) -> list[str]:
    return [network.nodes[at].name for at in np.random.default_rng(seed).permutation(len(network.nodes))[:2]]


def _sorted(corpus: Path) -> Iterator[list[str]]:
    for setting in _settings(corpus):
        pairs = {f"{_PAIRS} random pairs": [_random_pair(setting.published, seed) for seed in range(_PAIRS)]}
        if setting.name == "ALARM":
            pairs = {" and ".join(FAULTS): [list(FAULTS) for _ in SEEDS]} | pairs
        for label, of_each_seed in pairs.items():
            loss = by_column([losses(setting, nodes, seed) for seed, nodes in enumerate(of_each_seed)])
            gaps = (loss[sorting] - loss["shuffled"] for sorting in _SORTINGS)
            cells = (f"{mean_and_worst(it)}; {(it <= TARGETS[setting.missing]).sum()} of {len(it)}" for it in gaps)
            yield [setting.name, setting.labels[2], label, mean(loss["shuffled"]), *cells]


def _remedies(corpus: Path) -> Iterator[list[str]]:
    for setting in _settings(corpus):
        for trust in ("stated", "learned"):
            runs = []
            for seed in SEEDS:
                trial = Trial(setting, seed)
                prior = with_trust(trial.prior.network, trust)
                logs = orders(trial, _random_pair(setting.published, seed), seed)
                shuffled, in_order = logs["shuffled"], logs["by the truth"]
                models = one_pass(prior, shuffled), one_pass(prior, in_order), fit(prior, in_order).network
                runs.append([trial.loss(model) for model in models])
            yield [setting.name, setting.labels[2], trust, *map(mean, np.array(runs).T)]


def _changes() -> Iterator[list[str]]:
    wide = bearing(0.2, 2, WINDOW)
    starts: dict[str, Callable[[float], Learner]] = {
        "20%, worth 2 cases": lambda rate: settled(wide, rate),
        "the same, with trust learned": lambda rate: settled(wide, rate, trust="learned"),
        "0.01%, worth 10 cases": lambda rate: settled(bearing(0.0001, 10, WINDOW), rate),
        "a model that was saved before the change": lambda rate: Learner(settled(wide, rate).network),
    }
    for label, start in starts.items():
        changes = (RARE, COMMON), (COMMON, RARE)
        yield [label, *(f"{share_followed(start(before), before, after):.1%}" for before, after in changes)]


def _real(corpus: Path) -> Iterator[list[str]]:
    for path, target, network in _REAL_LOGS:
        prior, cases = real_log(corpus / path, target, corpus / network if network else None)
        shuffled = [cases[at] for at in np.random.default_rng(0).permutation(len(cases))]
        models = one_pass(prior, cases), one_pass(prior, shuffled), fit(prior, cases).network
        own, *others = (-log_likelihoods(Learner(model), cases).mean() for model in models)
        yield [Path(path).name, f"{len(cases):,}", f"{own:.4f}", *(signed(it - own) for it in others)]


def real_log(path: Path, target: str | None, network: Path | None = None) -> tuple[Network, Cases]:
    """The expert's `network` or else a draft for the `target`, and the log's findings in their own order."""
    with warnings.catch_warnings(action="ignore", category=BeliefstreamWarning):
        with open_log(path, None) as log:
            rows = [findings for batch in log.batches() for findings in batch.without_errors().findings]
        prior = load(network) if network else draft(rows, target or "", blank="unknown")
    return prior, [{name: value for name, value in row.items() if name in prior.index and value} for row in rows]
