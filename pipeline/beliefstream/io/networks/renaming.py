"""Replaces the names that another tool does not allow, and restores them on reading.

The true names travel in a *note*: JSON, percent-encoded, in a property of the node that other tools
ignore.
"""

import json
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from beliefstream.common.errors import BeliefstreamWarning, quoted
from beliefstream.network.model import Network, Node

# The property, in the other tool's file, that holds a node's note.
NOTE_KEY = "beliefstream"
# What tools call a network that nobody has named.
PLACEHOLDER_NAME = re.compile(r"|unknown|(?:network|untitled|unnamed)[ _-]?\d*", re.IGNORECASE)

_SIGNS = {"<=": "le_", ">=": "ge_", "<": "lt_", ">": "gt_", "+": "_plus"}

#: Gives a true value for a name that a format allows.
IsAllowed = Callable[[str], object]


def identifiers(pattern: str, keywords: Collection[str] = ()) -> IsAllowed:
    """Make a test for the names that match `pattern` and are no keyword, in any case."""
    return lambda name: re.fullmatch(pattern, name) and name.lower() not in keywords


class Dialect(NamedTuple):
    """The names that a format allows. `names_the_network` says if it has a place for that name."""

    name: str
    allows_node: IsAllowed
    allows_state: IsAllowed
    names_the_network: bool = True

    def renamed(
        self, network: Network, remarks: Mapping[str, dict[str, Any]] | None = None
    ) -> tuple[Network, dict[str, str]]:
        """Give the network under allowed names, and the note of each node that needs one.

        `remarks` holds further entries for the notes, by the nodes' true names. The network that is
        returned has only a name and nodes.
        """
        names = _allowed(network.index, self.allows_node)
        title = _allowed([network.name], self.allows_node)[network.name]
        holds_title = (
            self.names_the_network
            and title == network.name
            and not PLACEHOLDER_NAME.fullmatch(title)
        )
        nodes = list[Node]()
        notes = {}
        changes = []
        for node in network.nodes:
            states = _allowed(node.states, self.allows_state)
            name = names[node.name]
            pairs = [(node.name, name), *states.items()]
            changes += [(old, new) for old, new in pairs if old != new]
            note: dict[str, Any] = {
                "name": _true_names({node.name: name}),
                "states": _true_names(states),
            }
            if remarks:
                note |= remarks.get(node.name, {})
            if node is network.nodes[-1] and not holds_title:
                note["network"] = network.name
            note = {key: value for key, value in note.items() if value}
            if note:
                notes[name] = quote(json.dumps(note, separators=(",", ":")), safe="")
            parents = tuple(names[parent] for parent in node.parents)
            nodes.append(replace(node, name=name, states=tuple(states.values()), parents=parents))
        if changes:
            old, new = changes[0]
            warnings.warn(
                f"{self.name} does not allow {len(changes):,} of the names, so other tools will "
                f"see, for example, {quoted(new)} for {quoted(old)}. "
                "beliefstream reads the true names back",
                BeliefstreamWarning,
                stacklevel=2,
            )
        return Network(title, tuple(nodes)), notes


def _true_names(written_names: Mapping[str, str]) -> dict[str, str]:
    """Invert a renaming, keeping only the names that change."""
    return {new: old for old, new in written_names.items() if old != new}


def _allowed(names: Collection[str], allows: IsAllowed) -> dict[str, str]:
    """For each name, the one to write: itself if it is allowed, and otherwise a substitute."""
    taken = {name for name in names if allows(name)}
    return {name: name if allows(name) else _substitute(name, allows, taken) for name in names}


def _substitute(name: str, allows: IsAllowed, taken: set[str]) -> str:
    """An ASCII identifier that resembles the name, such as `ge_39` for `>=39`."""
    text = unicodedata.normalize("NFKD", name)  # parts a letter from its accent
    text = re.sub("<=|>=|[<>+]", lambda sign: _SIGNS[sign[0]], text)
    text = text.encode("ascii", "ignore").decode()
    text = re.sub("[^A-Za-z0-9]+", "_", text).strip("_")
    if not text or not allows(text) or text[0].isdigit():
        text = f"x_{text}".rstrip("_")
    return unused(text, taken)


def unused(name: str, taken: set[str]) -> str:
    """Give the name, with a number after it if it is in `taken`, and add the result to `taken`."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    taken.add(candidate)
    return candidate


def read_note(text: str | None) -> dict[str, Any]:
    """Decode a note.

    One that another tool has damaged is empty, as the file is whole without it.
    """
    try:
        note = json.loads(unquote(text or "{}"))
    except (ValueError, RecursionError):
        return {}
    return note if isinstance(note, dict) else {}


def restored(network: Network, noted: Mapping[str, str]) -> Network:
    """Put the true names back.

    A name that was changed in the other tool since stays as it is now.
    """
    notes = {name: read_note(noted.get(name)) for name in network.index}
    names = {name: _original(name, note.get("name")) for name, note in notes.items()}
    if len(set(names.values())) < len(names):  # two nodes would get the same name
        names = {name: name for name in names}
    nodes = []
    for node in network.nodes:
        states = tuple(_original(state, notes[node.name].get("states")) for state in node.states)
        if len(set(states)) < len(states):
            states = node.states
        name = names[node.name]
        traits = node.traits
        if traits.description == name:  # a writer shows the true name as the node's label
            traits = replace(traits, description=None)
        parents = tuple(names[parent] for parent in node.parents)
        nodes.append(replace(node, name=name, states=states, parents=parents, traits=traits))
    title = next(
        (note["network"] for note in notes.values() if _is_name(note.get("network"))), network.name
    )
    return replace(network, name=title, nodes=tuple(nodes))


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and bool(value) and not re.search("[\ud800-\udfff]", value)


def _original(name: str, originals: Any) -> str:
    """The true name behind a written one.

    `originals` comes from the file, so it may be anything.
    """
    if isinstance(originals, dict) and _is_name(originals.get(name)):
        return str(originals[name])
    return name
