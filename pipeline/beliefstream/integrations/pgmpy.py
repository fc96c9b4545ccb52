"""Converts networks to and from pgmpy's `DiscreteBayesianNetwork`."""

from typing import Any

from beliefstream.common.errors import NetworkError, listing, quoted
from beliefstream.common.extras import needing
from beliefstream.integrations import exchange
from beliefstream.model.evaluating import Model, network_of
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.model import Network

with needing("pgmpy"):
    from pgmpy.factors.discrete import NoisyORCPD, TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork

# pgmpy's noisy-OR has no leak, and both it and its causes must have these states.
_NOISY_OR_STATES = ("True", "False")


def to_pgmpy(model: Model) -> Any:
    """Convert a model to a pgmpy `DiscreteBayesianNetwork`.

    Parameters
    ----------
    model
        A `Learner`, a `Network`, or the path of a network file.

    Returns
    -------
    pgmpy.models.DiscreteBayesianNetwork
        It holds the parameters' means. Gates that `NoisyORCPD` cannot hold become tables, with a
        warning.
    """
    network = network_of(model)
    expanded = []
    net = DiscreteBayesianNetwork()
    net.name = network.name
    net.add_nodes_from(list(network.index))
    net.add_edges_from([(parent, node.name) for node in network.nodes for parent in node.parents])
    for node in network.nodes:
        table = exchange.table_of(network, node, "pgmpy")
        parents = list(node.parents)
        states = {name: list(network[name].states) for name in (node.name, *parents)}
        gate = exchange.noisy_or_of(network, node, on=0)
        has_pgmpy_states = all(tuple(names) == _NOISY_OR_STATES for names in states.values())
        if gate and not gate.leak and has_pgmpy_states:
            cpd = NoisyORCPD(node.name, gate.strengths, parents)
        else:
            if node.gate:
                expanded.append(node.name)
            sizes = [len(states[name]) for name in parents]
            cpd = TabularCPD(
                variable=node.name,
                variable_card=len(node.states),
                values=table.T,
                evidence=parents or None,
                evidence_card=sizes or None,
                state_names=states,
            )
        net.add_cpds(cpd)
    exchange.warn_of_differences(network, expanded, "pgmpy")
    net.graph[exchange.NOTE] = exchange.note_of(network)
    return net


def from_pgmpy(net: Any, *, ess: float | None = None, floor: float | None = None) -> Network:
    """Convert a pgmpy `DiscreteBayesianNetwork` to a network.

    Parameters
    ----------
    net
        The model, with a CPD for each node. If `to_pgmpy` made it, each node that is unchanged
        since then gets its gate and its σs back.
    ess, floor
        As in `beliefstream.load`.

    Returns
    -------
    Network
        The names of its nodes and states are text, whatever their types were in pgmpy.
    """
    if not isinstance(net, DiscreteBayesianNetwork):
        raise NetworkError(f"this is a {type(net).__name__}. Give a pgmpy DiscreteBayesianNetwork")
    cpds = {cpd.variable: cpd for cpd in net.get_cpds()}
    lacking = [str(name) for name in net.nodes if name not in cpds]
    if lacking:
        raise NetworkError(
            f"the nodes {listing(lacking)} have no CPD. Add them, or fit the model first"
        )
    drafts = {
        name: NodeDraft(str(name), list(map(str, cpds[name].state_names[name])))
        for name in net.nodes
    }
    for name, draft in drafts.items():
        cpd = cpds[name]
        causes = cpds[name].variables[1:]
        if set(causes) != set(net.predecessors(name)):
            raise NetworkError(
                f"node {quoted(name)}: its CPD and its arcs name different parents. Make them agree"
            )
        draft.parents = list(map(str, causes))
        # Each CPD has its own order of its parents' states.
        parents = [
            NodeDraft(str(cause), list(map(str, cpd.state_names[cause]))) for cause in causes
        ]
        if isinstance(cpd, NoisyORCPD) and _matches_its_strengths(cpd):
            exchange.fill_with_noisy_or(draft, parents, cpd.prob_values.tolist(), 0.0, on=0)
        else:
            exchange.fill_with_table(draft, parents, cpd.get_values().T)
    return exchange.network_from(
        net.name or "network", list(drafts.values()), net.graph.get(exchange.NOTE), ess, floor
    )


def _matches_its_strengths(cpd: Any) -> bool:
    """Whether a noisy-OR's table is still the one that its strengths give.

    An intervention, for example, changes the table and leaves the strengths as they were.
    """
    causes = cpd.variables[1:]
    if len(causes) != len(cpd.prob_values):
        return False
    return bool(cpd == NoisyORCPD(cpd.variable, cpd.prob_values, causes))
