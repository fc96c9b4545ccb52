"""The posterior mean that the rules approximate, by Gibbs sampling. It shares no inference with them."""

from collections.abc import Sequence

import numpy as np

from beliefstream.cases.findings_column import Evidence
from beliefstream.network.model import Floats, Integers, Network
from benchmarks.accuracy.priors import Prior, from_counts


def posterior_mean(prior: Prior, cases: Sequence[Evidence], sweeps: int = 500, chains: int = 4) -> Network:
    """Draw the rows and the missing values in turn, and average all but the first fifth. Tables only."""
    network, random, width = prior.network, np.random.default_rng(0), len(prior.counts)
    sizes = np.concatenate([np.full(len(node.mean), len(node.states)) for node in network.nodes])
    strides, starts = _strides(network), network.starts[:-1]
    seen = [
        [node.states.index(case[node.name]) if node.name in case else -1 for case in cases] for node in network.nodes
    ]
    values = np.tile(seen, chains)
    missing, values = [np.flatnonzero(line < 0) for line in values], np.maximum(values, 0)
    # For each family and case, its parameter's position. The chains lie end to end.
    entries = strides @ values + starts[:, None] + np.repeat(np.arange(chains) * width, len(cases))

    def normalized(weights: Floats) -> Floats:
        sums: Floats = np.add.reduceat(weights, np.cumsum(sizes) - sizes, axis=1)
        return weights / np.repeat(sums, sizes, axis=1)

    theta, total = normalized(np.tile(prior.counts, (chains, 1))), np.zeros(width)
    for sweep in range(sweeps):
        for index, (node, at) in enumerate(zip(network.nodes, missing, strict=True)):
            families = np.flatnonzero(strides[:, index])[:, None]
            moves = np.arange(len(node.states))[:, None] - values[index, at]
            weights = theta.ravel()[entries[families, at][:, None] + strides[families, index, None] * moves]
            cumulative = weights.prod(axis=0).cumsum(axis=0)
            drawn = (cumulative < random.random(len(at)) * cumulative[-1]).sum(axis=0)
            entries[families, at] += strides[families, index] * (drawn - values[index, at])
            values[index, at] = drawn
        counts = prior.counts + np.bincount(entries.ravel(), minlength=chains * width).reshape(chains, width)
        theta = normalized(random.gamma(counts))
        if sweep >= sweeps // 5:
            total += normalized(counts).sum(axis=0)
    mean = from_counts(network, total).flat_parameters()[0]
    return network.with_parameters(mean, np.zeros(width))


def _strides(network: Network) -> Integers:
    """How far each node's state moves the position in each family's table."""
    strides = np.zeros((len(network.nodes),) * 2, dtype=np.int64)
    for family, node in enumerate(network.nodes):
        stride = 1
        for name in (node.name, *reversed(node.parents)):
            strides[family, network.index[name]] = stride
            stride *= len(network[name].states)
    return strides
