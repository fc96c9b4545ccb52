"""To and from pgmpy's `DiscreteBayesianNetwork`."""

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

# pgmpy's noisy-OR has no leak, and these states in itself and its causes.
_NOISY_OR_STATES = ("True", "False")


def to_pgmpy(model: Model) -> Any:
    """A `DiscreteBayesianNetwork` of the means. Gates that `NoisyORCPD` cannot hold become tables, with a warning."""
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
        if gate and not gate[1] and all(tuple(it) == _NOISY_OR_STATES for it in states.values()):
            net.add_cpds(NoisyORCPD(node.name, gate[0], parents))
        else:
            expanded += [node.name] * bool(node.gate)
            sizes = [len(states[name]) for name in parents]
            net.add_cpds(
                TabularCPD(
                    node.name, len(node.states), table.T, parents or None, sizes or None, states
                )
            )
    exchange.warn_of_differences(network, expanded, "pgmpy")
    net.graph[exchange.NOTE] = exchange.note_of(network)
    return net


def from_pgmpy(net: Any, *, ess: float | None = None, floor: float | None = None) -> Network:
    """`ess` and `floor` are those of `load`. What `to_pgmpy` made gets its gates and σs back. Names become text."""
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
        parents = [NodeDraft(str(it), list(map(str, cpd.state_names[it]))) for it in causes]
        if isinstance(cpd, NoisyORCPD) and _is_as_made(cpd):
            exchange.fill_with_noisy_or(draft, parents, cpd.prob_values.tolist(), 0.0, on=0)
        else:
            exchange.fill_with_table(draft, parents, cpd.get_values().T)
    return exchange.network_from(
        net.name or "network", list(drafts.values()), net.graph.get(exchange.NOTE), ess, floor
    )


def _is_as_made(cpd: Any) -> bool:
    """An intervention, for one, changes a noisy-OR's table and leaves its strengths."""
    causes = cpd.variables[1:]
    return len(causes) == len(cpd.prob_values) and cpd == NoisyORCPD(
        cpd.variable, cpd.prob_values, causes
    )
