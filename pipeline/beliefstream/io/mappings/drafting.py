"""Drafts a mapping from a network and a sample. What it cannot tell, it leaves as a comment."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from beliefstream.common.errors import CaseError
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import MappingError
from beliefstream.io.mappings.paths import LONGEST_PATH, path_of
from beliefstream.io.mappings.schema import VERSION
from beliefstream.io.mappings.values import CONTAINERS, text_of
from beliefstream.network.findings import FindingReader
from beliefstream.network.model import Network, Node
from beliefstream.network.spelling import moments_in

SAMPLE_SIZE = 1000

_DEEPEST = 10
_VALUES_SHOWN = 8
_ID_WORDS = {"id", "uuid", "number", "no", "key"}
_PRESENT = ("present", "yes", "true", "positive", "1")
_PLAIN = re.compile(r"(?!null$)[A-Za-z_][A-Za-z0-9_.-]*")

_Keys = tuple[str, ...]
_Fields = dict[_Keys, list[Any]]


def draft_mapping(network: Network, sample: Iterable[bytes]) -> str:
    fields: _Fields = {}
    for record in filter(None, map(Mapper([]).record_in, sample)):
        for keys, value in _leaves(record, ()):
            fields.setdefault(keys, []).append(value)
    fields = {keys: values for keys, values in fields.items() if len(path_of(keys)) <= LONGEST_PATH}
    scalars = {
        keys: values
        for keys, values in fields.items()
        if not any(type(it) is list for it in values)
    }
    found = _places(network.nodes, scalars)
    others = {keys: values for keys, values in scalars.items() if keys not in found.values()}
    lists = {
        keys: _named(network, values) for keys, values in fields.items() if keys not in scalars
    }
    lists = {keys: named for keys, named in lists.items() if named}
    if not found and not lists:
        raise MappingError(
            "no field of the sample is named like a node or holds its states. Write the mapping by hand"
        )
    details = {"time": _time(others)}
    details["id"] = _id(
        {keys: values for keys, values in others.items() if keys != details["time"]}
    )

    lines = [
        "# A draft: check each line.",
        f"version: {VERSION}",
        "# topic: NAME",
        f"model: {_yaml(network.name)}",
    ]
    lines += [f"{field}: {_yaml(path_of(keys))}" for field, keys in details.items() if keys]
    lines += ["evidence:"] if found else []
    for name, keys in found.items():
        lines += _finding(network[name], keys, scalars[keys])
    lines += ["listed:"] if lists else []
    for keys, named in lists.items():
        lines += _listed(network, keys, named)
    placed = {*found, *(node for named in lists.values() for node in named.values())}
    lacking = [node.name for node in network.nodes if node.name not in placed]
    if lacking:
        lines.append(f"# Nodes with no path: {_some(lacking, 100)}")
    unused = [
        path_of(keys) for keys in fields if keys not in (*found.values(), *details.values(), *lists)
    ]
    if unused:
        lines.append(f"# Paths that are not used: {_some(unused, 100)}")
    return "\n".join(lines) + "\n"


def _leaves(record: dict[str, Any], parents: _Keys) -> Iterator[tuple[_Keys, Any]]:
    for key, value in record.items():
        if type(value) is dict and len(parents) < _DEEPEST:
            yield from _leaves(value, (*parents, key))
        elif value is not None and type(value) is not dict:
            yield (*parents, key), value


def _words(*names: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(names)).casefold())


def _unread(node: Node, values: Sequence[Any]) -> list[str]:
    reader = FindingReader(node)
    unread = []
    for value in dict.fromkeys(values):
        try:
            reader.read(value)
        except CaseError:
            unread.append(text_of(value))
    return unread


def _places(nodes: Sequence[Node], fields: _Fields) -> dict[str, _Keys]:
    """By name, then by part of a name, then by states. A pair counts only if neither side has another."""
    spelled = {keys: ["".join(_words(*keys[-count:])) for count in (1, 2)] for keys in fields}
    distinct = {keys: set(values) for keys, values in fields.items()}

    def has_name(node: Node, keys: _Keys) -> bool:
        return "".join(_words(node.name)) in spelled[keys]

    def holds_name(node: Node, keys: _Keys) -> bool:
        return set(_words(node.name)) <= set(_words(*keys[-2:]))

    def has_states(node: Node, keys: _Keys) -> bool:
        return len(distinct[keys]) > 1 and distinct[keys] <= set(node.states)

    found: dict[str, _Keys] = {}
    for fits in (has_name, holds_name, has_states):
        free = [keys for keys in fields if keys not in found.values()]
        pairs = [
            (node.name, keys)
            for node in nodes
            if node.name not in found
            for keys in free
            if fits(node, keys)
        ]
        found |= {
            name: keys
            for name, keys in pairs
            if sum(name == it[0] or keys == it[1] for it in pairs) == 1
        }
    return {node.name: found[node.name] for node in nodes if node.name in found}


def _time(fields: _Fields) -> _Keys | None:
    for keys, values in fields.items():
        is_id = not _ID_WORDS.isdisjoint(_words(keys[-1]))  # a long number can pass for a time
        if not is_id and all(len(moments_in(text_of(value))) == 1 for value in values[:20]):
            return keys
    return None


def _id(fields: _Fields) -> _Keys | None:
    named = (
        keys for keys in sorted(fields, key=len) if not _ID_WORDS.isdisjoint(_words(keys[-1])[-1:])
    )
    return next((keys for keys in named if len(set(fields[keys])) > 0.9 * len(fields[keys])), None)


def _named(network: Network, lists: Sequence[Any]) -> dict[str, str]:
    nodes = {"".join(_words(node.name)): node.name for node in network.nodes}
    members = (
        it
        for members in lists
        if type(members) is list
        for it in members
        if not isinstance(it, CONTAINERS)
    )
    texts = dict.fromkeys(map(text_of, members))
    return {text: node for text in texts if (node := nodes.get("".join(_words(text))))}


def _finding(node: Node, keys: _Keys, values: Sequence[Any]) -> Iterator[str]:
    unread = _unread(node, values)
    if not unread:
        yield f"  {_yaml(node.name)}: {_yaml(path_of(keys))}"
        return
    yield f"  {_yaml(node.name)}:"
    yield f"    from: {_yaml(path_of(keys))}"
    yield f"    # Rename these to {_some(node.states, _VALUES_SHOWN)}:"
    yield f"    # values: {{{', '.join(f'{_yaml(text)}: STATE' for text in unread[:_VALUES_SHOWN])}}}"


def _listed(network: Network, keys: _Keys, named: dict[str, str]) -> Iterator[str]:
    by_state: dict[str, list[str]] = {}
    for name in dict.fromkeys(named.values()):
        state = network[name].states[-1]
        with suppress(StopIteration):
            state = next(it for it in network[name].states if it.casefold() in _PRESENT)
        by_state.setdefault(state, []).append(name)
    for state, nodes in by_state.items():
        yield f"  - from: {_yaml(path_of(keys))}"
        yield f"    state: {_yaml(state)}"
        yield f"    nodes: [{', '.join(map(_yaml, nodes))}]"
        renamed = [
            f"{_yaml(text)}: {_yaml(it)}"
            for text, it in named.items()
            if it in nodes and text != it
        ]
        if renamed:
            yield f"    values: {{{', '.join(renamed)}}}"
        yield "    # otherwise: STATE  # if a node that is not named was looked for"


def _yaml(text: str) -> str:
    return text if _PLAIN.fullmatch(text) else json.dumps(text, ensure_ascii=not text.isprintable())


def _some(texts: Sequence[str], most: int) -> str:
    return ", ".join(map(_yaml, texts[:most])) + ", ..." * (len(texts) > most)
