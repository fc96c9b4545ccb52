"""The native network file, in YAML or JSON."""

import json
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from beliefstream.common.errors import (
    BeliefstreamWarning,
    NetworkError,
    listing,
    quoted,
    suggestion,
)
from beliefstream.common.options import DEFAULT_ESS, Blanks, Fleet, Trust
from beliefstream.io.networks.document import Map
from beliefstream.io.networks.held_priors import held_entries, with_held_entries
from beliefstream.io.networks.native_schema import (
    NEWEST_VERSION,
    VERSION,
    BlankEntry,
    CalibrationEntry,
    EstimateEntry,
    FleetEntry,
    HeldEntry,
    NetworkFile,
    NodeEntry,
    RowEntry,
)
from beliefstream.network import blanks
from beliefstream.network.assembly import NodeDraft, RowDraft, assemble
from beliefstream.network.estimates import Estimate, checked, parse_estimate
from beliefstream.network.intervals import Interval, interval
from beliefstream.network.model import Blank, Calibration, Network, Node, Traits

_VERSIONS = [
    f"{version}{end}" for version in range(VERSION, NEWEST_VERSION + 1) for end in ("", ".0")
]
# The keys that version 1 lacks, of a network or a node.
_NEW_KEYS = frozenset({"blank", "recorded", "calibration", "trust", "fleet"})
_ENTRY_AT_DEPTH: dict[int, type[BaseModel]] = {
    1: NetworkFile,
    2: FleetEntry,
    3: NodeEntry,
    4: BlankEntry,
    5: RowEntry,
}
_EXPECTED = {
    "dict_type": "a map, like {key: value}",
    "model_type": "a map, like {key: value}",
    "tuple_type": "a list, like [a, b]",
    "list_type": "a list, like [a, b]",
    "string_type": "one name or number",
}


def from_document(
    document: Any, default_name: str, ess: float | None, floor: float | None = None
) -> Network:
    if not isinstance(document, dict):
        raise NetworkError(
            "this is not a network file, which is a map with `name` and `nodes`. Check the path"
        )
    if document.get("version", str(VERSION)) not in _VERSIONS:
        raise NetworkError(
            f"{_at(document, 'version')}the file has version {quoted(document['version'])}, "
            f"and this release reads versions up to {NEWEST_VERSION}. "
            "Upgrade beliefstream, or correct the number"
        )
    try:
        file = NetworkFile.model_validate({**document, "version": VERSION})
    except ValidationError as error:
        raise NetworkError(_explain(document, error)) from None
    entries = list(zip(file.nodes, document["nodes"], strict=True))
    names = [entry.name for entry in file.nodes]
    drafts = [_draft(entry, source, names) for entry, source in entries]
    drafts += [
        _recorder_draft(it, *pair)
        for it, pair in zip(drafts, entries, strict=True)
        if pair[0].recorded
    ]
    ess = (file.ess or DEFAULT_ESS) if ess is None else ess
    network = assemble(file.name or default_name, drafts, ess, file.targets, floor)
    if file.trust == Trust.LEARNED:
        rows = [
            *(entry.rows for entry in file.nodes),
            *(entry.recorded for entry in file.nodes if entry.recorded),
        ]
        network = replace(
            with_held_entries(network, drafts, rows),
            trust=file.trust,
            weight_learned=file.weight_learned,
        )
    network = replace(
        blanks.folded(network), fleet=Fleet(**file.fleet.model_dump()) if file.fleet else None
    )
    for target in file.targets:
        if target not in network.index:
            raise NetworkError(
                f"{_at(document, 'targets')}targets: unknown node {quoted(target)}. {suggestion(target, network.index)}"
            )
    result = blanks.with_blanks(replace(network, window=file.window), file.blank)
    unused = [it.parents[0] for it in set(network.recorders).difference(result.recorders)]
    if unused:
        message = f"ignoring the `recorded` rows of {listing(sorted(unused))}, whose blanks are not informative"
        warnings.warn(message, BeliefstreamWarning, stacklevel=2)
    return result


def _at(source: Any, key: str) -> str:
    return f"line {source.line_of(key)}: " if isinstance(source, Map) else ""


def _draft(entry: NodeEntry, source: Map, names: list[str]) -> NodeDraft:
    stated: dict[str, Any] = {
        trait.name: getattr(entry, trait.name, None) for trait in fields(Traits)
    }
    readers: dict[str, Callable[[NodeEntry], object]] = {
        "intervals": _intervals,
        "titles": _titles,
        "calibration": _calibration,
        "blank": lambda it: _blank(it, names),
    }
    for key, read in readers.items():
        try:
            stated[key] = read(entry) if stated[key] else None
        except NetworkError as error:
            raise NetworkError(
                f"{_at(source, key)}node {quoted(entry.name)}, `{key}`: {error}"
            ) from None
    traits = Traits(**stated)
    draft = NodeDraft(
        entry.name, entry.states, entry.parents, entry.gate, [], entry.ess, source.line, traits
    )
    return _with_rows(draft, entry.rows, source.get("rows") or [])


def _recorder_draft(node: NodeDraft, entry: NodeEntry, source: Map) -> NodeDraft:
    parents = [entry.name, *(node.traits.blank or Blank()).given]
    name = blanks.recorder_name(entry.name)
    traits = blanks.recorder_traits(entry.name, entry.window)
    draft = NodeDraft(
        name, blanks.RECORDER_STATES, parents, None, [], entry.ess, source.line, traits
    )
    return _with_rows(draft, entry.recorded, source["recorded"])


def _blank(entry: NodeEntry, names: list[str]) -> Blank | None:
    stated = entry.blank
    if not isinstance(stated, BlankEntry):
        return None if stated is None else Blank(informative=stated == Blanks.INFORMATIVE)
    if stated.state is not None and stated.given:
        raise NetworkError(
            "a blank that is a state depends on nothing. Keep one of `state` and `given`"
        )
    _by_state({} if stated.state is None else {stated.state: None}, entry)
    for name in stated.given:
        if name not in names:
            raise NetworkError(f"unknown node {quoted(name)}. {suggestion(name, names)}")
    given = tuple(name for name in dict.fromkeys(stated.given) if name != entry.name)
    return Blank(stated.state, stated.state is None, given)


def _with_rows(draft: NodeDraft, rows: list[RowEntry], sources: list[Map]) -> NodeDraft:
    for row, row_source in zip(rows, sources, strict=True):
        draft.rows.append(RowDraft(row.given, {}, row.ess, row_source.line))
        for state, value in row.p.items():
            try:
                draft.rows[-1].p[state] = _estimate(value)
            except NetworkError as error:
                raise NetworkError(
                    f"{draft.place(draft.rows[-1])}, state {quoted(state)}: {error}"
                ) from None
    return draft


def _by_state(stated: dict[str, Any] | None, entry: NodeEntry) -> dict[str, Any]:
    unknown = [state for state in stated or () if state not in entry.states]
    if unknown:
        raise NetworkError(
            f"unknown state {quoted(unknown[0])}. {suggestion(unknown[0], entry.states)}"
        )
    return stated or {}


def _calibration(entry: NodeEntry) -> Calibration:
    assert entry.calibration
    if not any(entry.calibration.shares):
        raise NetworkError(
            "its shares are all 0. Remove it, and learn it again with `replay --calibrate`"
        )
    labels = _by_state(entry.calibration.labels, entry)
    return Calibration(
        tuple(entry.calibration.shares), tuple(labels.get(state, 0.0) for state in entry.states)
    )


def _intervals(entry: NodeEntry) -> tuple[Interval, ...]:
    stated = _by_state(entry.intervals, entry)
    states = entry.states
    absent = [state for state in states if state not in stated]
    if absent:
        raise NetworkError(f"there is none for {listing(absent)}. Give each state an interval")
    return tuple(interval(*map(_end, stated[state])) for state in states)


def _end(text: str) -> float:
    try:
        end = float(text.lower().replace(".inf", "inf"))
    except ValueError:
        end = math.nan
    if math.isnan(end):
        raise NetworkError(
            f"{quoted(text)} is not a number. Write an interval like [37.5, 39] or [39, inf]"
        )
    return end


def _titles(entry: NodeEntry) -> tuple[str, ...]:
    stated = _by_state(entry.titles, entry)
    return tuple(stated.get(state, "") for state in entry.states)


def _estimate(value: str | EstimateEntry) -> Estimate:
    if isinstance(value, str):
        return parse_estimate(value)
    mean = parse_estimate(value.mean)
    sigma = None if value.sigma is None else parse_estimate(value.sigma).mean
    if sum(given is not None for given in (mean.sigma, mean.ess, sigma, value.ess)) > 1:
        raise NetworkError("its uncertainty is stated twice. Keep one")
    return checked(
        Estimate(mean.mean, mean.sigma if sigma is None else sigma, mean.ess or value.ess)
    )


def _explain(document: dict[str, Any], error: ValidationError) -> str:
    # A misspelt key is also a missing one, and its spelling is the better hint.
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = [step for step in problem["loc"] if step not in ("<map>", "<text>")]
    value: Any = document
    line = None
    places = list[str]()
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
            places[-1] = (
                f"node {quoted(name)}" if isinstance(name, str) else f"node number {step + 1}"
            )
        elif places[-1] == "`rows`":
            places[-1] = f"row {step + 1}"

    if problem["type"] == "extra_forbidden":
        places.pop()
        owner = (
            CalibrationEntry
            if "calibration" in path
            else _ENTRY_AT_DEPTH.get(len(path), EstimateEntry)
        )
        owner = HeldEntry if path[4:5] == ["prior"] and len(path) > 5 else owner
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
    network = blanks.folded(network)
    nodes = {node.name: _node_document(network, node) for node in network.nodes}
    for recorder in network.recorders:
        start = blanks.new_recorder(network, recorder.parents)
        rows = _rows_document(network, recorder)
        if rows != _rows_document(network, start):
            nodes[recorder.parents[0]]["recorded"] = rows
    blank = None if network.blank == Blanks.UNKNOWN else network.blank.value
    settings: dict[str, Any] = {
        "window": network.window,
        "blank": blank,
        "targets": list(network.targets),
    }
    if network.trust == Trust.LEARNED:
        settings |= {"trust": Trust.LEARNED.value, "weight_learned": network.weight_learned}
    if network.fleet:
        settings["fleet"] = asdict(network.fleet)
    return versioned({"name": network.name} | _stated(settings | {"nodes": list(nodes.values())}))


def versioned(document: dict[str, Any]) -> dict[str, Any]:
    """The document under the oldest version that has all of its keys."""
    is_old = all(_NEW_KEYS.isdisjoint(entry) for entry in (document, *document["nodes"]))
    return {"version": VERSION if is_old else NEWEST_VERSION} | document


def _rows_document(network: Network, node: Node) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for row, given in enumerate(network.conditions(node)):
        if node.has_effect(row):
            cells = zip(node.states, node.mean[row].tolist(), node.sigma[row].tolist(), strict=True)
            p = {
                state: {"mean": mean, "sigma": sigma} if mean else 0 for state, mean, sigma in cells
            }
            del p[node.states[node.reference[row]]]
            rows.append(OneLine({"given": given, "p": p} if given else {"p": p}))
            if network.trust == Trust.LEARNED and node.held_prior and node.sigma[row].any():
                rows[-1]["prior"] = held_entries(node.states, node.held_prior, row)
    return rows


def _node_document(network: Network, node: Node) -> dict[str, Any]:
    structure = {
        "name": node.name,
        "states": list(node.states),
        "parents": list(node.parents),
        "gate": node.gate,
    }
    traits = {
        it.name: value
        for it in fields(Traits)
        if (value := getattr(node.traits, it.name)) != it.default
    }
    if node.traits.intervals:
        traits["intervals"] = interval_entries(node.states, node.traits.intervals)
    if node.traits.titles:
        traits["titles"] = _stated(dict(zip(node.states, node.traits.titles, strict=True)))
    learned = node.traits.calibration
    if learned:
        traits["calibration"] = OneLine(
            shares=list(learned.shares), labels=dict(zip(node.states, learned.labels, strict=True))
        )
    if node.traits.blank:
        traits["blank"] = blank_entry(node.traits.blank)
    return _stated(structure) | traits | _stated({"rows": _rows_document(network, node)})


def blank_entry(blank: Blank) -> str | dict[str, Any]:
    details = _stated({"state": blank.state, "given": list(blank.given)})
    if details:
        return OneLine(details)
    return (Blanks.INFORMATIVE if blank.informative else Blanks.UNKNOWN).value


def interval_entries(
    states: Sequence[str], intervals: Sequence[Interval]
) -> dict[str, list[float | str]]:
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


_Dumper.add_representer(
    OneLine, lambda dumper, row: dumper.represent_mapping("tag:yaml.org,2002:map", row, True)
)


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
