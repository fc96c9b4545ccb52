"""The same priors and cases, given to pgmpy and pyAgrum. Both take tables only."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyagrum

from beliefstream.cases.findings_column import Evidence
from beliefstream.network.model import Floats, Network, Node
from benchmarks.accuracy.priors import Prior, worth
from benchmarks.peers import agrum_network


def pgmpy_fit_update(prior: Network, experience: float, cases: Sequence[Evidence]) -> Network:
    """One call of `fit_update` on the complete cases. It gives no σ."""
    from pgmpy.factors.discrete import TabularCPD  # here, so that the rest runs without pgmpy
    from pgmpy.models import DiscreteBayesianNetwork

    complete = [case for case in cases if len(case) == len(prior.nodes)]
    if not complete:
        return _with_tables(prior, [node.mean for node in prior.nodes])
    model = DiscreteBayesianNetwork()
    model.add_nodes_from(prior.index)
    model.add_edges_from((parent, node.name) for node in prior.nodes for parent in node.parents)
    for node in prior.nodes:
        # fit_update lays its counts out by sorted parents, and adds the old table to them as it stands.
        parents = sorted(node.parents)
        table = _reordered(_shaped(prior, node), (*node.parents, node.name), (node.name, *parents))
        names = {name: list(prior[name].states) for name in (node.name, *parents)}
        sizes = table.shape[1:]
        model.add_cpds(TabularCPD(node.name, len(table), table.reshape(len(table), -1), parents, sizes, names))
    model.fit_update(pd.DataFrame(complete), n_prev_samples=experience)
    tables = ((model.get_cpds(node.name), node) for node in prior.nodes)
    return _with_tables(prior, [_reordered(it.values, it.variables, (*node.parents, node.name)) for it, node in tables])


def pyagrum_prior(network: Network, weight: float) -> Prior:
    """The prior that pyAgrum makes of a network: each row is worth `weight` times the chance of its parents."""
    engine, experience = pyagrum.LazyPropagation(agrum_network(network)), []
    for node in network.nodes:
        chance = np.ones(1)
        if node.parents:
            joint = engine.jointPosterior(set(node.parents))
            chance = _reordered(joint.toarray(), joint.names[::-1], node.parents).ravel()
        experience.append(np.repeat(weight * chance, len(node.states)))
    return worth(network, np.concatenate(experience))


def pyagrum_em(prior: Network, weight: float, cases: Sequence[Evidence], steps: int) -> Network:
    """That many steps of pyAgrum's EM from the prior's means. It gives no σ.

    Its own stopping rules watch the likelihood without the prior, and stop at the first step that lowers it.
    """
    model = agrum_network(prior)
    learner = pyagrum.BNLearner(pd.DataFrame(cases, columns=list(prior.index)).fillna("?"), model, ["?"])
    learner.setNumberOfThreads(1)
    learner.useDirichletPrior(model, weight)
    learner.useEM(1e-9, 0.0)
    learner.EMsetMaxIter(steps)
    learner.EMdisableEpsilon()
    learner.EMdisableMinEpsilonRate()
    fitted = learner.learnParameters(model, False)
    tables = ((fitted.cpt(node.name), node) for node in prior.nodes)
    return _with_tables(
        prior, [_reordered(it.toarray(), it.names[::-1], (*node.parents, node.name)) for it, node in tables]
    )


def _shaped(network: Network, node: Node) -> Floats:
    return node.mean.reshape([len(network[name].states) for name in (*node.parents, node.name)])


def _reordered(table: Floats, axes: Sequence[str], wanted: Sequence[str]) -> Floats:
    return table.transpose([axes.index(name) for name in wanted])


def _with_tables(network: Network, tables: Sequence[Floats]) -> Network:
    mean = np.concatenate([table.ravel() for table in tables])
    return network.with_parameters(mean, np.zeros_like(mean))
