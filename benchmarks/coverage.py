"""How often 95% intervals hold the truth, with the running σ and with the audited one.

python -m benchmarks.coverage FOLDER_WITH_BIF_FILES
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import beta

from beliefstream import Learner, load, simulate
from beliefstream.learning.audit import audit
from beliefstream.learning.blocks import BLOCK_SIZE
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


def coverage(published: Network, seed: int, count: int, block_size: int = BLOCK_SIZE) -> tuple[float, float]:
    """That of the running and of the audited σ, over the free parameters."""
    (prior, _), truth = honest(published, EXPERIENCE, np.random.default_rng(seed))
    cases = list(simulate(truth, count, missing=MISSING, hide=every_second_inner_node(prior), seed=seed))
    learner = Learner(prior)
    learner.learn_many(cases)
    mean, running = learner.network.flat_parameters()
    audited = audit(prior, learner.network, lambda: cases, block_size=block_size).sigma
    free, true = running > 0, truth.flat_parameters()[0]
    return share_held(mean[free], running[free], true[free]), share_held(mean[free], audited[free], true[free])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds alarm.bif.gz, child.bif.gz and hepar2.bif.gz")
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--block-size", type=int, default=BLOCK_SIZE)
    asked = parser.parse_args()
    print("network  running (range)        audited (range)")
    for name in NETWORKS:
        published = load(asked.folder / f"{name}.bif.gz")
        shares = np.array([coverage(published, seed, asked.cases, asked.block_size) for seed in range(asked.seeds)])
        print(f"{name:8}", *(f"{it.mean():.3f} ({it.min():.3f}-{it.max():.3f})   " for it in shares.T), flush=True)


if __name__ == "__main__":
    main()
