"""Drafts a mapping file from a network and a sample of records.

What it cannot work out, it leaves as a comment for the user to fill in.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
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

_DEEPEST_FIELD = 10
_VALUES_SHOWN = 8
_NAMES_SHOWN = 100
_TIMES_CHECKED = 20
_ID_WORDS = {"id", "uuid", "number", "no", "key"}
# The names of a state that a node takes when a list names it.
_PRESENT_STATES = ("present", "yes", "true", "positive", "1")
_NEEDS_NO_QUOTES = re.compile(r"(?!null$)[A-Za-z_][A-Za-z0-9_.-]*")

# The keys that lead to a field, from the outside in.
_Keys = tuple[str, ...]
# The values that each field has in the sample.
_Fields = dict[_Keys, list[Any]]


def draft_mapping(network: Network, sample: Iterable[bytes]) -> str:
    """Write the YAML of a mapping from records like those of the sample to the network's nodes.

    It raises `MappingError` if no field can be matched with a node.
    """
    fields = _fields_of(sample)
    scalars: _Fields = {}
    lists: dict[_Keys, dict[str, str]] = {}
    for keys, values in fields.items():
        if any(type(value) is list for value in values):
            named = _nodes_named_in(values, network)
            if named:
                lists[keys] = named
        else:
            scalars[keys] = values
    findings = _match_nodes(network.nodes, scalars)
    if not findings and not lists:
        raise MappingError(
            "no field of the sample is named like a node or holds its states. "
            "Write the mapping by hand"
        )
    others = {keys: values for keys, values in scalars.items() if keys not in findings.values()}
    time_keys = _find_time(others)
    id_keys = _find_id({keys: values for keys, values in others.items() if keys != time_keys})

    lines = [
        "# A draft: check each line.",
        f"version: {VERSION}",
        "# topic: NAME",
        f"model: {_yaml(network.name)}",
    ]
    for field, field_keys in (("time", time_keys), ("id", id_keys)):
        if field_keys:
            lines.append(f"{field}: {_yaml(path_of(field_keys))}")
    if findings:
        lines.append("evidence:")
    for name, keys in findings.items():
        lines += _finding_lines(network[name], keys, scalars[keys])
    if lists:
        lines.append("listed:")
    mapped_nodes = set(findings)
    for keys, named in lists.items():
        lines += _listed_lines(network, keys, named)
        mapped_nodes.update(named.values())

    lacking = [node.name for node in network.nodes if node.name not in mapped_nodes]
    if lacking:
        lines.append(f"# Nodes with no path: {_first_few(lacking, _NAMES_SHOWN)}")
    used = {*findings.values(), *lists, time_keys, id_keys}
    unused = [path_of(keys) for keys in fields if keys not in used]
    if unused:
        lines.append(f"# Paths that are not used: {_first_few(unused, _NAMES_SHOWN)}")
    return "\n".join(lines) + "\n"


def _fields_of(sample: Iterable[bytes]) -> _Fields:
    mapper = Mapper(streams=[])
    fields: _Fields = {}
    for data in sample:
        record = mapper.record_in(data) or {}
        for keys, value in _leaves(record, parents=()):
            fields.setdefault(keys, []).append(value)
    return {keys: values for keys, values in fields.items() if len(path_of(keys)) <= LONGEST_PATH}


def _leaves(record: dict[str, Any], parents: _Keys) -> Iterator[tuple[_Keys, Any]]:
    """The fields that are neither maps nor null, at any depth, each with its keys."""
    for key, value in record.items():
        if type(value) is dict and len(parents) < _DEEPEST_FIELD:
            yield from _leaves(value, (*parents, key))
        elif value is not None and type(value) is not dict:
            yield (*parents, key), value


def _words(*names: str) -> list[str]:
    """Split names into lower-case words, at punctuation and within camelCase."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(names))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _normalized(*names: str) -> str:
    """One spelling for `bodyTemp`, `body_temp` and `body.temp`."""
    return "".join(_words(*names))


def _match_nodes(nodes: Sequence[Node], fields: _Fields) -> dict[str, _Keys]:
    """Find each node's field: by its name, then by a part of a name, and then by its states.

    A match counts only if neither the node nor the field has another of the same kind.
    """
    # A field goes by its own key, or by that together with its parent's.
    field_names = {keys: (_normalized(keys[-1]), _normalized(*keys[-2:])) for keys in fields}
    distinct = {keys: set(values) for keys, values in fields.items()}

    def has_name(node: Node, keys: _Keys) -> bool:
        return _normalized(node.name) in field_names[keys]

    def contains_name(node: Node, keys: _Keys) -> bool:
        return set(_words(node.name)) <= set(_words(*keys[-2:]))

    def has_states(node: Node, keys: _Keys) -> bool:
        return len(distinct[keys]) > 1 and distinct[keys] <= set(node.states)

    found: dict[str, _Keys] = {}
    for matches in (has_name, contains_name, has_states):
        free_nodes = [node for node in nodes if node.name not in found]
        free_fields = [keys for keys in fields if keys not in found.values()]
        pairs = [
            (node.name, keys) for node in free_nodes for keys in free_fields if matches(node, keys)
        ]
        matches_of_node = Counter(name for name, _ in pairs)
        matches_of_field = Counter(keys for _, keys in pairs)
        for name, keys in pairs:
            if matches_of_node[name] == 1 and matches_of_field[keys] == 1:
                found[name] = keys
    return {node.name: found[node.name] for node in nodes if node.name in found}


def _find_time(fields: _Fields) -> _Keys | None:
    """The first field whose values can each be read as a time in exactly one way."""
    for keys, values in fields.items():
        if not _ID_WORDS.isdisjoint(_words(keys[-1])):  # a long id can pass for a time
            continue
        if all(len(moments_in(text_of(value))) == 1 for value in values[:_TIMES_CHECKED]):
            return keys
    return None


def _find_id(fields: _Fields) -> _Keys | None:
    """The least nested field whose name ends like an id's, and whose values nearly all differ."""
    for keys in sorted(fields, key=len):
        words = _words(keys[-1])
        values = fields[keys]
        if words and words[-1] in _ID_WORDS and len(set(values)) > 0.9 * len(values):
            return keys
    return None


def _nodes_named_in(values: Sequence[Any], network: Network) -> dict[str, str]:
    """For each member of a field's lists that names a node, that node."""
    nodes = {_normalized(node.name): node.name for node in network.nodes}
    texts: list[str] = []
    for members in values:
        if type(members) is list:
            texts += [text_of(member) for member in members if not isinstance(member, CONTAINERS)]
    named = {}
    for text in dict.fromkeys(texts):
        node = nodes.get(_normalized(text))
        if node:
            named[text] = node
    return named


def _finding_lines(node: Node, keys: _Keys, values: Sequence[Any]) -> Iterator[str]:
    """A node's entry under `evidence`, with a comment on any values that need renaming."""
    unreadable = _unreadable_values(node, values)
    if not unreadable:
        yield f"  {_yaml(node.name)}: {_yaml(path_of(keys))}"
        return
    renames = ", ".join(f"{_yaml(text)}: STATE" for text in unreadable[:_VALUES_SHOWN])
    yield f"  {_yaml(node.name)}:"
    yield f"    from: {_yaml(path_of(keys))}"
    yield f"    # Rename these to {_first_few(node.states, _VALUES_SHOWN)}:"
    yield f"    # values: {{{renames}}}"


def _unreadable_values(node: Node, values: Sequence[Any]) -> list[str]:
    reader = FindingReader(node)
    unreadable = []
    for value in dict.fromkeys(values):
        try:
            reader.read(value)
        except CaseError:
            unreadable.append(text_of(value))
    return unreadable


def _listed_lines(network: Network, keys: _Keys, named: dict[str, str]) -> Iterator[str]:
    """A list's entries under `listed`. An entry has one state, so a list may need several."""
    by_state: dict[str, list[str]] = {}
    for name in dict.fromkeys(named.values()):
        by_state.setdefault(_present_state(network[name]), []).append(name)
    for state, nodes in by_state.items():
        yield f"  - from: {_yaml(path_of(keys))}"
        yield f"    state: {_yaml(state)}"
        yield f"    nodes: [{', '.join(map(_yaml, nodes))}]"
        renames = [
            f"{_yaml(text)}: {_yaml(node)}"
            for text, node in named.items()
            if node in nodes and text != node
        ]
        if renames:
            yield f"    values: {{{', '.join(renames)}}}"
        yield "    # otherwise: STATE  # if a node that is not named was looked for"


def _present_state(node: Node) -> str:
    for state in node.states:
        if state.casefold() in _PRESENT_STATES:
            return state
    return node.states[-1]


def _yaml(text: str) -> str:
    if _NEEDS_NO_QUOTES.fullmatch(text):
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _first_few(texts: Sequence[str], most: int) -> str:
    shown = ", ".join(map(_yaml, texts[:most]))
    return f"{shown}, ..." if len(texts) > most else shown
