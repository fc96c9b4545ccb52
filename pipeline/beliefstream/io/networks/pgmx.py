"""OpenMarkov's .pgmx. In its tables the node varies fastest, then the first parent."""

import math
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.io.networks import exporting, importing
from beliefstream.io.networks.exporting import joined
from beliefstream.io.networks.importing import Imported
from beliefstream.io.networks.markup import ILLEGAL_CHARACTERS, Element, add, serialized
from beliefstream.io.networks.renaming import NOTE_KEY, Dialect, identifiers
from beliefstream.network.assembly import NodeDraft, RowDraft
from beliefstream.network.estimates import SUM_TOLERANCE, Estimate, checked
from beliefstream.network.intervals import between
from beliefstream.network.model import Gate, Network, Node

# OpenMarkov reads a name that ends in " [0]" as a time slice.
_DIALECT = Dialect(
    name=".pgmx",
    allows_node=identifiers(rf"(?s)(?!.* \[\d+\]$)[^{ILLEGAL_CHARACTERS}]+"),
    allows_state=identifiers(f"[^{ILLEGAL_CHARACTERS}]+"),
    names_the_network=False,
)
_GATES: dict[str, Gate] = {
    "OR / MAX": "max",
    "AND / MIN": "min",
    "GeneralizedMax": "max",
    "GeneralizedMin": "min",
}
# How many numbers each distribution of an uncertain value takes.
_ARGUMENT_COUNTS = {"Beta": 2, "Dirichlet": 1, "Range": 2, "Triangular": 3}


def read_pgmx(root: Element) -> Imported:
    """Read a .pgmx file, from its root element, into drafts of its nodes."""
    net = root.one("probnet")
    variables = net.all("variables", "variable")
    potentials = net.all("potentials", "potential")
    unsupported = {}
    for variable in variables:
        kind = _unsupported_variable(variable)
        if kind:
            unsupported[variable.attribute("name")] = kind
    for potential in potentials:
        kind = _unsupported_potential(potential)
        if kind and not potential.all("utilityvariable"):
            # If the variable is unsupported too, its own kind is the one that is reported.
            unsupported = dict.fromkeys(_variable_names(potential)[:1], kind) | unsupported
    importing.refuse_unsupported(unsupported)

    found = Imported()
    for variable in variables:
        properties = variable.all("additionalproperties", "property")
        notes = [
            entry.attribute("value")
            for entry in properties
            if entry.attributes.get("name") == NOTE_KEY
        ]
        found.add(_node_draft(variable), notes[0] if notes else None)
    uniform = []
    for potential in potentials:
        draft, parents = importing.family(found, _variable_names(potential), potential.line)
        if potential.attribute("type") == "Uniform":
            importing.fill_uniform(draft, parents)
            uniform.append(draft.name)
        elif potential.attribute("type") == "Table":
            importing.fill_table(draft, parents[::-1], potential.words("values"))
            _add_uncertainty(draft, draft.rows, potential)
        else:
            _fill_gate(draft, parents, potential)
    importing.warn_of_uniform(uniform)
    return found


def _variable_names(potential: Element) -> list[str]:
    """The node that a potential belongs to, and then its parents."""
    lists = potential.all("variables")  # some versions write a gate's list twice
    if not lists:
        return []
    return [variable.attribute("name") for variable in lists[0].all("variable")]


def _unsupported_variable(variable: Element) -> str | None:
    role = variable.attributes.get("role", "chance")
    if role != "chance":
        return role
    if "timeslice" in variable.attributes:
        return "temporal"
    return "continuous" if variable.attributes.get("type") == "numeric" else None


def _unsupported_potential(potential: Element) -> str | None:
    kind = potential.attribute("type")
    if kind == "ICIModel":
        kind = potential.one("model").text
    if kind in ("Table", "Uniform", *_GATES):
        return None
    return kind or "unnamed"


def _node_draft(variable: Element) -> NodeDraft:
    name = variable.attribute("name")
    states = [state.attribute("name") for state in variable.all("states", "state")]
    draft = NodeDraft(name, states, line=variable.line)
    thresholds = variable.all("thresholds", "threshold")
    edges = importing.numbers(draft, [threshold.attribute("value") for threshold in thresholds])
    for position, threshold in enumerate(thresholds):
        # Our intervals include their lower end, so one that leaves it out starts just past it.
        if threshold.attributes.get("belongsto") == "left" and math.isfinite(edges[position]):
            edges[position] = math.nextafter(edges[position], math.inf)
    intervals = between(edges) if len(edges) == len(states) + 1 else ()
    label = " ".join(comment.text for comment in variable.all("comment"))
    draft.traits = importing.traits_of(name, label, intervals)
    return draft


def _fill_gate(draft: NodeDraft, parents: list[NodeDraft], potential: Element) -> None:
    """Give a gate its rows. It has a subpotential for each cause, and may have one for the leak."""
    draft.gate = _GATES.get(potential.attribute("type")) or _GATES[potential.one("model").text]
    causes = {parent.name: parent for parent in parents}
    size = len(draft.states)
    for part in potential.all("subpotentials", "potential"):
        names = _variable_names(part)
        words = part.words("values")
        if names[:1] != [draft.name] or len(names) > 2 or not set(names[1:]) <= set(causes):
            raise NetworkError(
                f"line {part.line}: a subpotential of {quoted(draft.name)} is over "
                f"{quoted(names)}. Expected the node alone, or the node and one parent that has "
                "no other subpotential"
            )
        conditions: list[dict[str, str]] = [{}]  # the leak
        if len(names) == 2:
            cause = causes.pop(names[1])
            conditions = [{cause.name: state} for state in cause.states]
        importing.require_count(
            draft, f"the subpotential on line {part.line}", words, len(conditions) * size
        )
        rows = [
            importing.add_row(draft, given, words[row * size : (row + 1) * size], line=part.line)
            for row, given in enumerate(conditions)
        ]
        _add_uncertainty(draft, rows, part)
    if causes:
        raise NetworkError(
            f"{draft.place()}: the parent {quoted(next(iter(causes)))} has no subpotential. Add it"
        )


def _add_uncertainty(draft: NodeDraft, rows: Sequence[RowDraft], potential: Element) -> None:
    values = potential.all("uncertainvalues", "value")
    size = len(draft.states)
    if values:
        importing.require_count(draft, "<UncertainValues>", values, len(rows) * size)
        for position, row in enumerate(rows):
            _add_row_uncertainty(draft, row, values[position * size : (position + 1) * size])


def _add_row_uncertainty(draft: NodeDraft, row: RowDraft, values: list[Element]) -> None:
    """Turn the distribution of each of a row's values into a σ or an equivalent sample size."""
    concentration = 0.0
    complements = []
    for state, value in zip(draft.states, values, strict=True):
        kind = value.attributes.get("distribution", "")
        mean = row.p[state].mean
        arguments = importing.numbers(draft, value.text.split()) if kind in _ARGUMENT_COUNTS else []
        are_in_range = all(0 <= argument < 1e100 for argument in arguments)
        if len(arguments) != _ARGUMENT_COUNTS.get(kind, 0) or not are_in_range:
            raise NetworkError(
                f"line {value.line}: node {quoted(draft.name)}: found {kind} {quoted(value.text)}. "
                f"Expected {_ARGUMENT_COUNTS[kind]} finite numbers, zero or above"
            )
        if kind == "Complement":
            complements.append(state)
        elif kind == "Dirichlet":
            concentration += arguments[0]
        elif kind == "Beta":
            row.ess = sum(arguments) or None
            row.p[state] = Estimate(mean, ess=row.ess)
        elif kind in ("Exact", "Range", "Triangular"):
            row.p[state] = checked(Estimate(mean, min(_standard_deviation(arguments), 0.5)))
        elif kind:
            importing.warn_of_nodes(
                [draft.name], f"ignoring its {quoted(kind)} uncertainty, so --ess gives that σ"
            )
    row.ess = concentration or row.ess
    # A lone complement takes the remainder, so leaving it out makes it the reference state.
    total = sum(estimate.mean for estimate in row.p.values())
    if len(complements) == 1 and abs(total - 1) <= SUM_TOLERANCE:
        del row.p[complements[0]]


def _standard_deviation(corners: list[float]) -> float:
    """The σ of a distribution: constant (no corners), uniform (two) or triangular (three)."""
    if not corners:
        return 0.0
    divisor = math.sqrt(3) if len(corners) == 2 else 2
    return float(np.std(corners)) / divisor


def write_pgmx(network: Network) -> str:
    """The text of a .pgmx file. It keeps gates, and a row's σs become a Beta or a Dirichlet."""
    exporting.warn_of_merged_sigmas(network.nodes, _DIALECT.name)
    exporting.warn_of_lost_traits(network, _DIALECT.name, kept=["description"])
    network, notes = _DIALECT.renamed(network)
    root = ElementTree.Element("ProbModelXML", formatVersion="0.2.0")
    net = add(root, "ProbNet", type="BayesianNetwork")
    variables = add(net, "Variables")
    links = add(net, "Links")
    potentials = add(net, "Potentials")
    places = exporting.layout(network)
    for node in network.nodes:
        variable = add(variables, "Variable", name=node.name, type="finiteStates", role="chance")
        if node.traits.description:
            add(variable, "Comment", node.traits.description)
        x, y = places[node.name]
        add(variable, "Coordinates", x=str(x + 60), y=str(y))
        if node.name in notes:
            properties = add(variable, "AdditionalProperties")
            add(properties, "Property", name=NOTE_KEY, value=notes[node.name])
        states = add(variable, "States")
        for state in node.states:
            add(states, "State", name=state)
        for parent in node.parents:
            _add_variables(add(links, "Link", directed="true"), [parent, node.name])
        _add_potential(potentials, network, node)
    return serialized(root)


def _add_variables(parent: ElementTree.Element, names: Sequence[str]) -> None:
    for name in names:
        add(parent, "Variable", name=name)


def _add_potential(potentials: ElementTree.Element, network: Network, node: Node) -> None:
    potential = add(
        potentials,
        "Potential",
        type="ICIModel" if node.gate else "Table",
        role="conditionalProbability",
    )
    sizes = [len(network[parent].states) for parent in node.parents]
    counts = exporting.ess_of_rows(node)
    if not node.gate:
        # Transposed, so that the first parent varies fastest.
        rows = np.arange(len(node.mean)).reshape(sizes).T.ravel().tolist()
        _add_table(potential, node, node.parents, rows, counts)
        return
    add(potential, "Model", "OR / MAX" if node.gate == "max" else "AND / MIN")
    _add_variables(add(potential, "Variables"), [node.name, *node.parents])
    parts = add(potential, "Subpotentials")
    start = 0
    for cause, size in zip(node.parents, sizes, strict=True):
        rows = list(range(start, start + size))
        _add_table(add(parts, "Potential", type="Table"), node, [cause], rows, counts)
        start += size
    leak_row = start
    _add_table(add(parts, "Potential", type="Table"), node, [], [leak_row], counts)


def _add_table(
    potential: ElementTree.Element,
    node: Node,
    parents: Sequence[str],
    rows: list[int],
    counts: list[float | None],
) -> None:
    """Write some rows of a node, and the distribution of each value. `counts` is by row."""
    _add_variables(add(potential, "Variables"), [node.name, *parents])
    add(potential, "Values", joined(node.mean[rows].ravel()))
    values = add(potential, "UncertainValues")
    for row in rows:
        count = counts[row]
        is_binary = np.count_nonzero(node.mean[row]) == 2
        for state, mean in enumerate(node.mean[row].tolist()):
            if node.mean[row].max() == 1:
                add(values, "Value")
            elif count is None or not mean:
                add(values, "Value", joined([mean]), distribution="Exact")
            elif not is_binary:
                add(values, "Value", joined([mean * count]), distribution="Dirichlet")
            elif state == node.reference[row]:
                add(values, "Value", "1.0", distribution="Complement")
            else:
                beta = joined([mean * count, (1 - mean) * count])
                add(values, "Value", beta, distribution="Beta")
