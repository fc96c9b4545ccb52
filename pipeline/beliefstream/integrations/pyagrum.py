"""Converts networks to and from pyAgrum's `BayesNet`."""

import math
from collections.abc import Sequence
from typing import Any

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.common.extras import needing
from beliefstream.integrations import exchange
from beliefstream.io.networks.importing import MAX_IMPLIED_ENTRIES, traits_of
from beliefstream.model.evaluating import Model, network_of
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.intervals import between
from beliefstream.network.model import Network

with needing("pyagrum"):
    import pyagrum


def to_pyagrum(model: Model) -> Any:
    """Convert a model to a pyAgrum `BayesNet`.

    Parameters
    ----------
    model
        A `Learner`, a `Network`, or the path of a network file.

    Returns
    -------
    pyagrum.BayesNet
        It holds the parameters' means. A noisy-OR stays one if pyAgrum can hold it, and other gates
        become tables, with a warning.
    """
    network = network_of(model)
    expanded = []
    net = pyagrum.BayesNet(network.name)
    gates = {}
    for node in network.nodes:
        variable = pyagrum.LabelizedVariable(
            node.name, node.traits.description or "", list(node.states)
        )
        gate = exchange.noisy_or_of(network, node, on=1)
        # pyAgrum refuses a cause whose strength is zero.
        if gate and all(gate.strengths) and gate.leak < 1:
            gates[node.name] = gate.strengths
            net.addNoisyORNet(variable, gate.leak)
        else:
            net.add(variable)
    for node in network.nodes:
        if node.name in gates:
            links = list(zip(node.parents, gates[node.name], strict=True))
            for parent, strength in reversed(links):
                net.addWeightedArc(parent, node.name, strength)
            continue
        table = exchange.table_of(network, node, "pyAgrum")
        if node.gate:
            expanded.append(node.name)
        for parent in reversed(node.parents):  # in pyAgrum, the first parent varies fastest
            net.addArc(parent, node.name)
        net.cpt(node.name).fillWith(table.ravel().tolist())
    exchange.warn_of_differences(network, expanded, "pyAgrum")
    net.setProperty(exchange.NOTE, exchange.note_of(network))
    return net


def from_pyagrum(net: Any, *, ess: float | None = None, floor: float | None = None) -> Network:
    """Convert a pyAgrum `BayesNet` to a network.

    Parameters
    ----------
    net
        The `BayesNet`. If `to_pyagrum` made it, each node that is unchanged since then gets its
        gate and its σs back.
    ess, floor
        As in `beliefstream.load`.

    Returns
    -------
    Network
    """
    if not isinstance(net, pyagrum.BayesNet):
        raise NetworkError(f"this is a {type(net).__name__}. Give a pyagrum.BayesNet")
    nodes = [_draft(net.variable(number)) for number in sorted(net.nodes())]
    drafts = {draft.name: draft for draft in nodes}
    for draft in drafts.values():
        cpt = net.cpt(draft.name)
        draft.parents = list(cpt.names[:0:-1])
        parents = [drafts[name] for name in draft.parents]
        entries = math.prod(len(member.states) for member in (draft, *parents))
        # A CPT that takes less memory than its entries would is computed by a formula.
        is_formula = cpt.memoryFootprint() < 8 * entries
        gate = _noisy_or(cpt, [draft, *parents]) if is_formula else None
        if gate:
            exchange.fill_with_noisy_or(draft, parents, gate.strengths, gate.leak, on=1)
        elif is_formula and entries > MAX_IMPLIED_ENTRIES:
            raise NetworkError(
                f"node {quoted(draft.name)}: its formula is no noisy-OR, and its table would have "
                f"over {MAX_IMPLIED_ENTRIES:,} entries. Give it fewer parents"
            )
        else:
            table = pyagrum.Tensor()  # `toarray` on a formula gives whatever was in memory
            for variable in cpt.variablesSequence():
                table.add(variable)
            exchange.fill_with_table(draft, parents, table.fillWith(cpt).toarray())
    name = net.propertyWithDefault("name", "")
    note = net.propertyWithDefault(exchange.NOTE, "")
    return exchange.network_from(name or "network", list(drafts.values()), note, ess, floor)


def _draft(variable: Any) -> NodeDraft:
    ticks = list(variable.ticks()) if variable.varType() == pyagrum.VarType_DISCRETIZED else []
    if ticks and variable.isEmpirical():  # its outer intervals take whatever lies beyond them
        ticks[0] = -math.inf
        ticks[-1] = math.inf
    traits = traits_of(variable.name(), variable.description(), between(ticks))
    return NodeDraft(variable.name(), variable.labels(), traits=traits)


def _noisy_or(cpt: Any, family: Sequence[NodeDraft]) -> exchange.NoisyOr | None:
    """Return the noisy-OR that a formula computes, or None if it computes something else.

    pyAgrum does not tell a formula's kind, so it is probed one cause at a time.
    """
    node, *causes = (member.name for member in family)

    def absence(present: Sequence[str]) -> float:
        place = pyagrum.Instantiation(cpt)
        place.fromdict({node: 0} | {name: int(name in present) for name in causes})
        return float(cpt.get(place))

    if any(len(member.states) != 2 for member in family):
        return None
    no_leak = absence([])
    if not no_leak:
        return None
    # In a noisy-OR, each cause multiplies the probability of absence by a factor of its own.
    factors = [absence([name]) / no_leak for name in causes]
    expected = no_leak
    for count, factor in enumerate(factors, start=1):
        expected *= factor
        if factor > 1:
            return None
        if not math.isclose(absence(causes[:count]), expected, rel_tol=1e-9, abs_tol=1e-14):
            return None
    return exchange.NoisyOr(strengths=[1 - factor for factor in factors], leak=1 - no_leak)
