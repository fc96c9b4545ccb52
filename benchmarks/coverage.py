"""How often 95% intervals hold the truth, with the running mean and σ and with the audited ones.

python -m benchmarks.coverage FOLDER_WITH_BIF_FILES
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import beta

from beliefstream import load, simulate
from beliefstream.fitting.calls import audit
from beliefstream.model.parameters import numbered_parameters
from beliefstream.network.model import Floats, Network
from benchmarks.accuracy.priors import honest

NETWORKS = ("alarm", "child", "hepar2")
EXPERIENCE = 20
MISSING = 0.3


def every_second_inner_node(network: Network) -> list[str]:
    parents = {parent for node in network.nodes for parent in node.parents}
    return [node.name for node in network.nodes if node.parents and node.name in parents][::2]


def share_held(mean: Floats, sigma: Floats, truth: Floats) -> float:
    """The share of Beta-shaped central 95% intervals that hold the truth."""
    experience = mean * (1 - mean) / sigma**2 - 1
    quantile = beta.cdf(truth, mean * experience, (1 - mean) * experience)
    return float(np.mean((quantile >= 0.025) & (quantile <= 0.975)))


def coverage(published: Network, seed: int, count: int) -> tuple[float, float]:
    """That of the running and of the audited intervals, over the free parameters."""
    (prior, _), truth = honest(published, EXPERIENCE, np.random.default_rng(seed))
    found = audit(prior, simulate(truth, count, missing=MISSING, hide=every_second_inner_node(prior), seed=seed))
    entries = [entry for entry, _ in numbered_parameters(prior)]
    free, true = prior.flat_parameters()[1][entries] > 0, truth.flat_parameters()[0][entries]

    def held(kind: str) -> float:
        mean, sigma = (np.array([it[kind + key] for it in found]) for key in ("mean", "sigma"))
        return share_held(mean[free], sigma[free], true[free])

    return held(""), held("audited_")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds alarm.bif.gz, child.bif.gz and hepar2.bif.gz")
    parser.add_argument("--only", choices=NETWORKS, action="append", help="run this network; may be repeated")
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=10)
    asked = parser.parse_args()
    print("network  running (range)        audited (range)        audited, by seed")
    for name in asked.only or NETWORKS:
        published = load(asked.folder / f"{name}.bif.gz")
        shares = np.array([coverage(published, seed, asked.cases) for seed in range(asked.seeds)])
        ranges = (f"{it.mean():.3f} ({it.min():.3f}-{it.max():.3f})   " for it in shares.T)
        print(f"{name:8}", *ranges, *(f"{it:.3f}" for it in shares[:, 1]), flush=True)


if __name__ == "__main__":
    main()
