"""To and from pyAgrum's `BayesNet`."""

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
    """A `BayesNet` of the means. A noisy-OR stays one, and other gates become tables, with a warning."""
    network = network_of(model)
    expanded = []
    net = pyagrum.BayesNet(network.name)
    gates = {}
    for node in network.nodes:
        variable = pyagrum.LabelizedVariable(
            node.name, node.traits.description or "", list(node.states)
        )
        # pyAgrum refuses a cause of no strength.
        gate = exchange.noisy_or_of(network, node, on=1)
        if gate and all(gate[0]) and gate[1] < 1:
            gates[node.name] = gate[0]
            net.addNoisyORNet(variable, gate[1])
        else:
            net.add(variable)
    for node in network.nodes:
        if node.name in gates:
            for parent, strength in reversed(
                list(zip(node.parents, gates[node.name], strict=True))
            ):
                net.addWeightedArc(parent, node.name, strength)
            continue
        table = exchange.table_of(network, node, "pyAgrum")
        expanded += [node.name] * bool(node.gate)
        for parent in reversed(node.parents):  # its first parent varies fastest
            net.addArc(parent, node.name)
        net.cpt(node.name).fillWith(table.ravel().tolist())
    exchange.warn_of_differences(network, expanded, "pyAgrum")
    net.setProperty(exchange.NOTE, exchange.note_of(network))
    return net


def from_pyagrum(net: Any, *, ess: float | None = None, floor: float | None = None) -> Network:
    """`ess` and `floor` are those of `load`. What `to_pyagrum` made gets its gates and σs back."""
    if not isinstance(net, pyagrum.BayesNet):
        raise NetworkError(f"this is a {type(net).__name__}. Give a pyagrum.BayesNet")
    drafts = {(draft := _draft(net.variable(number))).name: draft for number in sorted(net.nodes())}
    for draft in drafts.values():
        cpt = net.cpt(draft.name)
        draft.parents = list(cpt.names[:0:-1])
        parents = [drafts[name] for name in draft.parents]
        entries = math.prod(len(it.states) for it in (draft, *parents))
        is_formula = cpt.memoryFootprint() < 8 * entries
        if is_formula and (gate := _noisy_or(cpt, [draft, *parents])):
            exchange.fill_with_noisy_or(draft, parents, *gate, on=1)
        elif is_formula and entries > MAX_IMPLIED_ENTRIES:
            raise NetworkError(
                f"node {quoted(draft.name)}: its formula is no noisy-OR, and its table would have over "
                f"{MAX_IMPLIED_ENTRIES:,} entries. Give it fewer parents"
            )
        else:
            table = pyagrum.Tensor()  # `toarray` on a formula gives whatever was in memory
            for variable in cpt.variablesSequence():
                table.add(variable)
            exchange.fill_with_table(draft, parents, table.fillWith(cpt).toarray())
    name, note = (net.propertyWithDefault(key, "") for key in ("name", exchange.NOTE))
    return exchange.network_from(name or "network", list(drafts.values()), note, ess, floor)


def _draft(variable: Any) -> NodeDraft:
    ticks = list(variable.ticks()) if variable.varType() == pyagrum.VarType_DISCRETIZED else []
    if ticks and variable.isEmpirical():  # its outer intervals take whatever lies beyond them
        ticks[0] = -math.inf
        ticks[-1] = math.inf
    traits = traits_of(variable.name(), variable.description(), between(ticks))
    return NodeDraft(variable.name(), variable.labels(), traits=traits)


def _noisy_or(cpt: Any, family: Sequence[NodeDraft]) -> tuple[list[float], float] | None:
    """The strengths and the leak. pyAgrum does not tell a formula's kind, so it is probed a cause at a time."""
    node, *causes = (it.name for it in family)

    def absence(present: Sequence[str]) -> float:
        place = pyagrum.Instantiation(cpt)
        place.fromdict({node: 0} | {name: int(name in present) for name in causes})
        return float(cpt.get(place))

    if any(len(it.states) != 2 for it in family) or not (unleaked := absence([])):
        return None
    expected = unleaked
    spared = [absence([name]) / unleaked for name in causes]
    for count, share in enumerate(spared, start=1):
        expected *= share
        if share > 1 or not math.isclose(
            absence(causes[:count]), expected, rel_tol=1e-9, abs_tol=1e-14
        ):
            return None
    return [1 - share for share in spared], 1 - unleaked
