"""Names that another tool does not allow are replaced, and noted in the file so that reading restores them."""

import json
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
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

IsAllowed = Callable[[str], object]


def identifiers(pattern: str, keywords: Collection[str] = ()) -> IsAllowed:
    return lambda name: re.fullmatch(pattern, name) and name.lower() not in keywords


class Dialect(NamedTuple):
    name: str
    allows_node: IsAllowed
    allows_state: IsAllowed
    names_the_network: bool = True

    def renamed(
        self, network: Network, remarks: Mapping[str, dict[str, Any]] | None = None
    ) -> tuple[Network, dict[str, str]]:
        """The network under allowed names, and the note of each node that needs one, `remarks` included."""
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
            pairs = [(node.name, names[node.name]), *states.items()]
            changes += [(old, new) for old, new in pairs if old != new]
            note = {
                "name": _inverse(pairs[:1]),
                "states": _inverse(pairs[1:]),
                **(remarks or {}).get(node.name, {}),
            }
            if node is network.nodes[-1] and not holds_title:
                note["network"] = network.name
            note = {key: value for key, value in note.items() if value}
            if note:
                notes[names[node.name]] = quote(json.dumps(note, separators=(",", ":")), safe="")
            parents = tuple(names[parent] for parent in node.parents)
            nodes.append(
                replace(node, name=names[node.name], states=tuple(states.values()), parents=parents)
            )
        if changes:
            warnings.warn(
                f"{self.name} does not allow {len(changes):,} of the names, so other tools will see, for example, "
                f"{quoted(changes[0][1])} for {quoted(changes[0][0])}. beliefstream reads the true names back",
                BeliefstreamWarning,
                stacklevel=2,
            )
        return Network(title, tuple(nodes)), notes


def _inverse(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    return {new: old for old, new in pairs if old != new}


def _allowed(names: Collection[str], allows: IsAllowed) -> dict[str, str]:
    taken = {name for name in names if allows(name)}
    return {name: name if allows(name) else _substitute(name, allows, taken) for name in names}


def _substitute(name: str, allows: IsAllowed, taken: set[str]) -> str:
    text = re.sub("<=|>=|[<>+]", lambda sign: _SIGNS[sign[0]], unicodedata.normalize("NFKD", name))
    text = re.sub("[^A-Za-z0-9]+", "_", text.encode("ascii", "ignore").decode()).strip("_")
    return unused(
        text if text and allows(text) and not text[0].isdigit() else f"x_{text}".rstrip("_"), taken
    )


def unused(name: str, taken: set[str]) -> str:
    """Take the name, with a number after it if it is taken already."""
    candidate = name
    number = 1
    while candidate in taken:
        candidate = f"{name}_{(number := number + 1)}"
    taken.add(candidate)
    return candidate


def read_note(text: str | None) -> dict[str, Any]:
    """A note that another tool has damaged counts as none: the file is whole without it."""
    try:
        note = json.loads(unquote(text or "{}"))
    except (ValueError, RecursionError):
        return {}
    return note if isinstance(note, dict) else {}


def restored(network: Network, noted: Mapping[str, str]) -> Network:
    """Put the true names back. A name that was changed in the other tool since stays as it is now."""
    notes = {name: read_note(noted.get(name)) for name in network.index}
    names = {name: _original(name, note.get("name")) for name, note in notes.items()}
    if len(set(names.values())) < len(names):
        names = {name: name for name in names}
    nodes = []
    for node in network.nodes:
        states = tuple(_original(state, notes[node.name].get("states")) for state in node.states)
        states = states if len(set(states)) == len(states) else node.states
        name = names[node.name]
        traits = node.traits
        traits = replace(traits, description=None) if traits.description == name else traits
        parents = tuple(names[parent] for parent in node.parents)
        nodes.append(replace(node, name=name, states=states, parents=parents, traits=traits))
    title = next(
        (note["network"] for note in notes.values() if _is_name(note.get("network"))), network.name
    )
    return replace(network, name=title, nodes=tuple(nodes))


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and bool(value) and not re.search("[\ud800-\udfff]", value)


def _original(name: str, originals: Any) -> str:
    return (
        str(originals[name])
        if isinstance(originals, dict) and _is_name(originals.get(name))
        else name
    )
