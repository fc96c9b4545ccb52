"""The native network file, in YAML or JSON."""

import json
import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from beliefstream.errors import NetworkError, listing, quoted, suggestion
from beliefstream.network.assembly import NodeDraft, RowDraft, assemble
from beliefstream.network.estimates import Estimate, checked, parse_estimate
from beliefstream.network.intervals import Interval, interval
from beliefstream.network.model import Network, Node, Traits
from beliefstream.network_files.document import Map
from beliefstream.network_files.native_schema import VERSION, EstimateEntry, NetworkFile, NodeEntry, RowEntry
from beliefstream.options import DEFAULT_ESS

_ENTRY_AT_DEPTH: dict[int, type[BaseModel]] = {1: NetworkFile, 3: NodeEntry, 5: RowEntry}
_EXPECTED = {
    "dict_type": "a map, like {key: value}",
    "model_type": "a map, like {key: value}",
    "list_type": "a list, like [a, b]",
    "string_type": "one name or number",
}


def from_document(document: Any, default_name: str, ess: float | None, floor: float | None = None) -> Network:
    if not isinstance(document, dict):
        raise NetworkError("this is not a network file, which is a map with `name` and `nodes`. Check the path")
    if document.get("version", str(VERSION)) not in (str(VERSION), f"{VERSION}.0"):
        raise NetworkError(
            f"{_at(document, 'version')}the file has version {quoted(document['version'])}, "
            f"and this release reads version {VERSION}. "
            "Upgrade beliefstream, or correct the number"
        )
    try:
        file = NetworkFile.model_validate({**document, "version": VERSION})
    except ValidationError as error:
        raise NetworkError(_explain(document, error)) from None
    drafts = [_draft(entry, source) for entry, source in zip(file.nodes, document["nodes"], strict=True)]
    ess = (file.ess or DEFAULT_ESS) if ess is None else ess
    network = assemble(file.name or default_name, drafts, ess, file.targets, floor)
    for target in file.targets:
        if target not in network.index:
            raise NetworkError(
                f"{_at(document, 'targets')}targets: unknown node {quoted(target)}. {suggestion(target, network.index)}"
            )
    return replace(network, window=file.window)


def _at(source: Any, key: str) -> str:
    return f"line {source.line_of(key)}: " if isinstance(source, Map) else ""


def _draft(entry: NodeEntry, source: Map) -> NodeDraft:
    stated = {trait.name: getattr(entry, trait.name) for trait in fields(Traits)}
    for key, read in (("intervals", _intervals), ("titles", _titles)):
        try:
            if unknown := [state for state in stated[key] or () if state not in entry.states]:
                raise NetworkError(f"unknown state {quoted(unknown[0])}. {suggestion(unknown[0], entry.states)}")
            stated[key] = read(stated[key], entry.states) if stated[key] else None
        except NetworkError as error:
            raise NetworkError(f"{_at(source, key)}node {quoted(entry.name)}, `{key}`: {error}") from None
    traits = Traits(**stated)
    draft = NodeDraft(entry.name, entry.states, entry.parents, entry.gate, [], entry.ess, source.line, traits)
    for row, row_source in zip(entry.rows, source.get("rows") or [], strict=True):
        draft.rows.append(RowDraft(row.given, {}, row.ess, row_source.line))
        for state, value in row.p.items():
            try:
                draft.rows[-1].p[state] = _estimate(value)
            except NetworkError as error:
                raise NetworkError(f"{draft.place(draft.rows[-1])}, state {quoted(state)}: {error}") from None
    return draft


def _intervals(stated: dict[str, Any], states: list[str]) -> tuple[Interval, ...]:
    if absent := [state for state in states if state not in stated]:
        raise NetworkError(f"there is none for {listing(absent)}. Give each state an interval")
    return tuple(interval(*map(_end, stated[state])) for state in states)


def _end(text: str) -> float:
    try:
        end = float(text.lower().replace(".inf", "inf"))
    except ValueError:
        end = math.nan
    if math.isnan(end):
        raise NetworkError(f"{quoted(text)} is not a number. Write an interval like [37.5, 39] or [39, inf]")
    return end


def _titles(stated: dict[str, Any], states: list[str]) -> tuple[str, ...]:
    return tuple(stated.get(state, "") for state in states)


def _estimate(value: str | EstimateEntry) -> Estimate:
    if isinstance(value, str):
        return parse_estimate(value)
    mean = parse_estimate(value.mean)
    sigma = None if value.sigma is None else parse_estimate(value.sigma).mean
    if sum(given is not None for given in (mean.sigma, mean.ess, sigma, value.ess)) > 1:
        raise NetworkError("its uncertainty is stated twice. Keep one")
    return checked(Estimate(mean.mean, mean.sigma if sigma is None else sigma, mean.ess or value.ess))


def _explain(document: dict[str, Any], error: ValidationError) -> str:
    # A misspelt key is also a missing one, and its spelling is the better hint.
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = [step for step in problem["loc"] if step not in ("<map>", "<text>")]
    value: Any = document
    line, places = None, list[str]()
    for step in path:
        if isinstance(value, Map):
            line = value.line_of(str(step))
        try:
            value = value[step]
        except (LookupError, TypeError):
            break
        if isinstance(step, str):
            places.append(f"`{step}`")
        elif places == ["`nodes`"]:
            name = value.get("name") if isinstance(value, dict) else None
            places[-1] = f"node {quoted(name)}" if isinstance(name, str) else f"node number {step + 1}"
        elif places[-1] == "`rows`":
            places[-1] = f"row {step + 1}"

    if problem["type"] == "extra_forbidden":
        places.pop()
        owner = _ENTRY_AT_DEPTH.get(len(path), EstimateEntry)
        cause = f"unknown key {quoted(path[-1])}. {suggestion(path[-1], owner.model_fields)}"
    elif problem["type"] == "missing":
        cause = f"`{path[-1]}` is missing. Add it"
    elif problem["type"] in _EXPECTED:
        found = "nothing" if value is None else quoted(value)
        cause = f"found {found}. Expected {_EXPECTED[problem['type']]}"
    else:
        cause = f"found {quoted(value)}. {problem['msg']}"
    return ": ".join(part for part in (line and f"line {line}", ", ".join(places), cause) if part)


def to_document(network: Network) -> dict[str, Any]:
    """The file's content at full precision. Reference states are left out, which keeps their choice."""
    nodes = [_node_document(network, node) for node in network.nodes]
    return {"version": VERSION, "name": network.name} | _stated(
        {"window": network.window, "targets": list(network.targets), "nodes": nodes}
    )


def _node_document(network: Network, node: Node) -> dict[str, Any]:
    rows = []
    for row, given in enumerate(network.conditions(node)):
        if node.has_effect(row):
            cells = zip(node.states, node.mean[row].tolist(), node.sigma[row].tolist(), strict=True)
            p = {state: {"mean": mean, "sigma": sigma} if mean else 0 for state, mean, sigma in cells}
            del p[node.states[node.reference[row]]]
            rows.append(OneLine({"given": given, "p": p} if given else {"p": p}))
    structure = {"name": node.name, "states": list(node.states), "parents": list(node.parents), "gate": node.gate}
    traits = {it.name: value for it in fields(Traits) if (value := getattr(node.traits, it.name)) != it.default}
    if node.traits.intervals:
        traits["intervals"] = interval_entries(node.states, node.traits.intervals)
    if node.traits.titles:
        traits["titles"] = _stated(dict(zip(node.states, node.traits.titles, strict=True)))
    return _stated(structure) | traits | _stated({"rows": rows})


def interval_entries(states: Sequence[str], intervals: Sequence[Interval]) -> dict[str, list[float | str]]:
    return {
        state: ["-inf" if low is None else low, "inf" if high is None else high]
        for state, (low, high) in zip(states, intervals, strict=True)
    }


def _stated(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value}


class OneLine(dict[str, Any]):
    """A map that YAML writes on one line."""


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    pass


_Dumper.add_representer(OneLine, lambda dumper, row: dumper.represent_mapping("tag:yaml.org,2002:map", row, True))


def to_yaml(network: Network) -> str:
    return dump_yaml(to_document(network))


def dump_yaml(document: dict[str, Any]) -> str:
    return yaml.dump(
        document,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=1_000_000,
    )


def to_json(network: Network) -> str:
    return dump_json(to_document(network))


def dump_json(document: dict[str, Any]) -> str:
    return json.dumps(document, ensure_ascii=False, indent=1) + "\n"
