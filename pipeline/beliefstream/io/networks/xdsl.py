"""GeNIe's .xdsl.

A noisy-MAX lists its grades from the highest to the neutral one, so reading and writing reverse
them. A MIN gate has that order already.

In GeNIe's tables the last parent varies fastest. pyAgrum, which signs its files, has the first one
do so.
"""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.io.networks import exporting, importing
from beliefstream.io.networks.bare_names import rejoined
from beliefstream.io.networks.exporting import joined
from beliefstream.io.networks.importing import Imported, warn_of_nodes
from beliefstream.io.networks.markup import Element, add, serialized
from beliefstream.io.networks.renaming import NOTE_KEY, Dialect, identifiers, read_note, unused
from beliefstream.network.assembly import NodeDraft, RowDraft
from beliefstream.network.model import Floats, Network, Node

_IDENTIFIER = identifiers(r"[^\W\d_]\w*")
_DIALECT = Dialect(name=".xdsl", allows_node=_IDENTIFIER, allows_state=_IDENTIFIER)
# What our message calls the unsupported nodes whose tag would not say.
_KIND_NAMES = {"mau": "utility", "noisyadder": "noisy-adder"}


def read_xdsl(root: Element) -> Imported:
    """Read an .xdsl file, from its root element, into drafts of its nodes."""
    elements = root.one("nodes").children
    unsupported = {}
    for element in elements:
        kind = _unsupported_kind(element)
        if kind:
            unsupported[element.attribute("id")] = kind
    importing.refuse_unsupported(unsupported)

    labels = _labels(root)
    apps = [genie.attributes.get("app", "") for genie in root.all("extensions", "genie")]
    by_pyagrum = any(app.startswith("aGrUM") for app in apps)
    found = Imported(root.attributes.get("id", ""))
    for element in elements:
        name = element.attribute("id")
        states = [state.attribute("id") for state in element.all("state")]
        traits = importing.traits_of(name, label=labels.get(name, ""))
        draft = NodeDraft(name, states, line=element.line, traits=traits)
        properties = element.all("property")
        notes = [entry.text for entry in properties if entry.attributes.get("id") == NOTE_KEY]
        found.add(draft, notes[0] if notes else None)
    for element in elements:
        names = [element.attribute("id"), *rejoined(element.words("parents"), found.drafts)]
        draft, parents = importing.family(found, names, element.line)
        if element.tag == "cpt":
            importing.fill_table(
                draft, parents[::-1] if by_pyagrum else parents, element.words("probabilities")
            )
        elif element.tag == "deterministic":
            importing.fill_function(draft, parents, element.words("resultingstates"))
        else:
            _fill_gate(draft, parents, element)
    warn_of_nodes(
        [name for name, draft in found.drafts.items() if by_pyagrum and len(draft.parents) > 1],
        "read as pyAgrum 3.3 writes .xdsl, with the first parent fastest, which is not GeNIe's "
        "order. To leave no doubt, have it save the network as .bifxml",
    )
    # The grades are reversed only now, as the tables above follow the file's order of states.
    for draft in found.drafts.values():
        if draft.gate and read_note(found.notes.get(draft.name)).get("gate") == "min":
            draft.gate = "min"
        elif draft.gate:
            draft.states = draft.states[::-1]
    for name, note in found.notes.items():
        if read_note(note).get("link"):
            _remove_helper(found, found.drafts[name])
    return found


def _unsupported_kind(element: Element) -> str | None:
    if element.tag not in ("cpt", "deterministic", "noisymax"):
        return _KIND_NAMES.get(element.tag, element.tag)
    return "temporal" if "dynamic" in element.attributes else None


def _labels(root: Element) -> dict[str, str]:
    """The label that GeNIe shows for each node, by its id. Submodels may be nested."""
    labels = dict[str, str]()
    models = root.all("extensions", "genie")
    while models:
        for model in models:
            for node in model.all("node"):
                for name in node.all("name"):
                    labels[node.attributes.get("id", "")] = name.text
        models = [submodel for model in models for submodel in model.all("submodel")]
    return labels


def _fill_gate(draft: NodeDraft, parents: list[NodeDraft], element: Element) -> None:
    """Give a noisy-MAX its rows. Its `strengths` say in which order each cause's states come."""
    draft.gate = "max"
    strengths = element.words("strengths")
    words = element.words("parameters")
    count = sum(len(parent.states) for parent in parents)
    size = len(draft.states)
    if not strengths:
        for parent in parents:
            strengths += [str(index) for index in range(len(parent.states))]
    importing.require_count(draft, "<strengths>", strengths, count)
    importing.require_count(draft, "<parameters>", words, (count + 1) * size)
    conditions: list[dict[str, str]] = []
    for parent in parents:
        by_index = {str(index): state for index, state in enumerate(parent.states)}
        order = strengths[len(conditions) : len(conditions) + len(by_index)]
        if set(order) != set(by_index):
            raise NetworkError(
                f"{draft.place()}: the strengths of {quoted(parent.name)} are "
                f"{quoted(' '.join(order))}. "
                f"Expected each number from 0 to {len(by_index) - 1} once"
            )
        conditions += [{parent.name: by_index[index]} for index in order]
    for row, given in enumerate([*conditions, {}]):
        importing.add_row(draft, given, words[row * size : (row + 1) * size])


def _remove_helper(found: Imported, helper: NodeDraft) -> None:
    """Undo `_with_neutral_causes`, unless the helper node has been put to another use since."""
    children = [draft for draft in found.drafts.values() if helper.name in draft.parents]
    if helper.gate or len(helper.parents) != 1 or len(children) != 1:
        return
    (child,) = children
    (cause,) = helper.parents

    def copies_helper(row: RowDraft) -> bool:
        same_grade = row.p.get(row.given[helper.name])
        return same_grade is not None and same_grade.mean == 1

    is_as_written = (
        child.gate
        and all(copies_helper(row) for row in child.rows if helper.name in row.given)
        and cause not in child.parents
        and set(helper.states) == set(child.states)
    )
    if is_as_written:
        child.parents = [cause if parent == helper.name else parent for parent in child.parents]
        child.rows = [row for row in child.rows if helper.name not in row.given]
        child.rows += [RowDraft(row.given, row.p, line=helper.line) for row in helper.rows]
        del found.drafts[helper.name]


def write_xdsl(network: Network) -> str:
    """The text of an .xdsl file. It keeps gates, but holds only the means."""
    exporting.warn_of_lost_sigmas(network, _DIALECT.name)
    exporting.warn_of_lost_traits(network, _DIALECT.name, kept=["description"])
    widened = _with_neutral_causes(network)
    remarks = {
        node.name: {
            "link": node.name not in network.index,
            "gate": "min" if node.gate == "min" else None,
        }
        for node in widened.nodes
    }
    written, notes = _DIALECT.renamed(widened, remarks)
    root = ElementTree.Element("smile", version="1.0", id=written.name, numsamples="10000")
    nodes = add(root, "nodes")
    extensions = add(root, "extensions")
    genie = add(extensions, "genie", version="1.0", app="beliefstream", name=network.name)
    for name, (x, y) in exporting.layout(written).items():
        node = written[name]
        element = add(nodes, "noisymax" if node.gate else "cpt", id=name)
        for state in node.states[_state_order(node)]:
            add(element, "state", id=state)
        if node.parents:
            add(element, "parents", " ".join(node.parents))
        _add_parameters(element, written, node)
        if name in notes:
            add(element, "property", notes[name], id=NOTE_KEY)
        shape = add(genie, "node", id=name)
        true_name = widened.nodes[written.index[name]].name
        add(shape, "name", node.traits.description or true_name)
        add(shape, "interior", color="e5f6f7")
        add(shape, "outline", color="000080")
        add(shape, "font", color="000000", name="Arial", size="8")
        add(shape, "position", f"{x} {y} {x + 130} {y + 50}")
    return serialized(root)


def _state_order(node: Node) -> slice:
    """The slice that puts a node's states in the file's order."""
    return slice(None, None, -1 if node.gate == "max" else 1)


def _add_parameters(element: ElementTree.Element, network: Network, node: Node) -> None:
    parents = [network[name] for name in node.parents]
    if not node.gate:
        table = node.mean.reshape([len(parent.states) for parent in parents] + [-1])
        add(element, "probabilities", joined(table[tuple(map(_state_order, parents))].ravel()))
        return
    strengths = []
    rows = list[int]()
    for parent in parents:
        listed = range(len(rows), len(rows) + len(parent.states))[_state_order(parent)]
        # GeNIe wants a state with no effect to come last.
        is_neutral = [not node.has_effect(row) for row in listed]
        order = sorted(range(len(listed)), key=is_neutral.__getitem__)
        strengths += order
        rows += [listed[position] for position in order]
    if parents:
        add(element, "strengths", " ".join(map(str, strengths)))
    rows.append(-1)  # the leak
    add(element, "parameters", joined(node.mean[rows, _state_order(node)].ravel()))


def _with_neutral_causes(network: Network) -> Network:
    """Give each cause of a gate a state with no effect, which GeNIe requires.

    A cause without one acts through a new helper node. The helper has the cause's rows as its
    table, and the gate copies the helper's grade.
    """
    nodes = []
    taken = set(network.index)
    for node in network.nodes:
        if not node.gate:
            nodes.append(node)
            continue
        parents = []
        blocks: list[Floats] = []
        start = 0
        for cause in node.parents:
            stop = start + len(network[cause].states)
            if all(node.has_effect(row) for row in range(start, stop)):
                helper = Node(
                    name=unused(f"{node.name}_from_{cause}", taken),
                    states=node.states,
                    parents=(cause,),
                    gate=None,
                    mean=node.mean[start:stop],
                    sigma=node.sigma[start:stop],
                    reference=node.reference[start:stop],
                )
                nodes.append(helper)
                parents.append(helper.name)
                blocks.append(np.eye(len(node.states)))
            else:
                parents.append(cause)
                blocks.append(node.mean[start:stop])
            start = stop
        mean = np.vstack([*blocks, node.mean[-1:]])
        nodes.append(
            replace(
                node,
                parents=tuple(parents),
                mean=mean,
                sigma=np.zeros_like(mean),
                reference=mean.argmax(axis=1),
            )
        )
    warn_of_nodes(
        [node.name for node in nodes if node.name not in network.index],
        "added, as a cause in GeNIe needs a state with no effect. Posteriors stay the same, "
        "and beliefstream reads the gates back as they were",
    )
    return replace(network, nodes=tuple(nodes))
