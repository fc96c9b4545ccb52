"""Reads and writes the native network file, in YAML or JSON.

A *document* is the file's content as maps, lists and text, from `document.py`. Reading checks it
against the *entries* of `native_schema.py`, makes drafts of those, and assembles the network. The
document stays at hand as each entry's `source`, because it knows the line numbers.
"""

import json
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, fields, replace
from functools import partial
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
from beliefstream.io.networks.effective_priors import prior_entries, with_effective_priors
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

# A program that writes JSON may turn 1 into 1.0.
_VERSIONS = [
    spelling
    for version in range(VERSION, NEWEST_VERSION + 1)
    for spelling in (f"{version}", f"{version}.0")
]
# The keys that version 1 lacks, of a network or a node.
_VERSION_2_KEYS = frozenset({"blank", "recorded", "calibration", "trust", "fleet"})
# The entry that holds a key, by the length of the key's path in the document.
_ENTRY_AT_DEPTH: dict[int, type[BaseModel]] = {
    1: NetworkFile,
    2: FleetEntry,
    3: NodeEntry,
    4: BlankEntry,
    5: RowEntry,
}
# Pydantic's types of error, in users' words.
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
    """Build the network that a document describes, or raise `NetworkError`.

    `default_name` serves if it states no name. `ess` and `floor` are as in `load`.
    """
    file = _validated(document)
    names = [entry.name for entry in file.nodes]
    entries = list(zip(file.nodes, document["nodes"], strict=True))
    node_drafts = [_node_draft(entry, source, names) for entry, source in entries]

    # Recorders are assembled as the last nodes, and then set aside.
    drafts = list(node_drafts)
    row_entries = [entry.rows for entry in file.nodes]
    for draft, (entry, source) in zip(node_drafts, entries, strict=True):
        if entry.recorded:
            drafts.append(_recorder_draft(draft, entry, source))
            row_entries.append(entry.recorded)
    if ess is None:
        ess = file.ess or DEFAULT_ESS
    network = assemble(file.name or default_name, drafts, ess, file.targets, floor)
    if file.trust == Trust.LEARNED:
        network = with_effective_priors(network, drafts, row_entries)
        network = replace(network, trust=file.trust, weight_learned=file.weight_learned)
    network = blanks.folded(network)

    for target in file.targets:
        if target not in network.index:
            raise NetworkError(
                f"{_line_prefix(document, 'targets')}targets: unknown node {quoted(target)}. "
                f"{suggestion(target, network.index)}"
            )
    fleet = Fleet(**file.fleet.model_dump()) if file.fleet else None
    result = blanks.with_blanks(replace(network, window=file.window, fleet=fleet), file.blank)
    dropped = set(network.recorders).difference(result.recorders)
    if dropped:
        unused = sorted(recorder.parents[0] for recorder in dropped)
        warnings.warn(
            f"ignoring the `recorded` rows of {listing(unused)}, whose blanks are not informative",
            BeliefstreamWarning,
            stacklevel=2,
        )
    return result


def _validated(document: Any) -> NetworkFile:
    """Check the document's version and shape."""
    if not isinstance(document, dict):
        raise NetworkError(
            "this is not a network file, which is a map with `name` and `nodes`. Check the path"
        )
    if document.get("version", str(VERSION)) not in _VERSIONS:
        raise NetworkError(
            f"{_line_prefix(document, 'version')}the file has version "
            f"{quoted(document['version'])}, and this release reads versions up to "
            f"{NEWEST_VERSION}. Upgrade beliefstream, or correct the number"
        )
    try:
        return NetworkFile.model_validate({**document, "version": VERSION})
    except ValidationError as error:
        raise NetworkError(_describe_problem(document, error)) from None


def _line_prefix(source: Any, key: str) -> str:
    return f"line {source.line_of(key)}: " if isinstance(source, Map) else ""


def _node_draft(entry: NodeEntry, source: Map, names: list[str]) -> NodeDraft:
    draft = NodeDraft(
        name=entry.name,
        states=entry.states,
        parents=entry.parents,
        gate=entry.gate,
        ess=entry.ess,
        line=source.line,
        traits=_read_traits(entry, source, names),
    )
    return _with_rows(draft, entry.rows, source.get("rows") or [])


def _read_traits(entry: NodeEntry, source: Map, names: list[str]) -> Traits:
    """Most traits are taken as they stand. Those that name states or nodes have a reader."""
    stated: dict[str, Any] = {
        trait.name: getattr(entry, trait.name, None) for trait in fields(Traits)
    }
    readers: dict[str, Callable[[NodeEntry], object]] = {
        "intervals": _read_intervals,
        "titles": _read_titles,
        "calibration": _read_calibration,
        "blank": partial(_read_blank, names=names),
    }
    for key, read in readers.items():
        try:
            stated[key] = read(entry) if stated[key] else None
        except NetworkError as error:
            raise NetworkError(
                f"{_line_prefix(source, key)}node {quoted(entry.name)}, `{key}`: {error}"
            ) from None
    return Traits(**stated)


def _recorder_draft(node: NodeDraft, entry: NodeEntry, source: Map) -> NodeDraft:
    """The recorder that a node's `recorded` rows describe."""
    blank = node.traits.blank or Blank()
    draft = NodeDraft(
        name=blanks.recorder_name(entry.name),
        states=blanks.RECORDER_STATES,
        parents=[entry.name, *blank.given],
        ess=entry.ess,
        line=source.line,
        traits=blanks.recorder_traits(entry.name, entry.window),
    )
    return _with_rows(draft, entry.recorded, source["recorded"])


def _read_blank(entry: NodeEntry, names: list[str]) -> Blank | None:
    stated = entry.blank
    if stated is None:
        return None
    if not isinstance(stated, BlankEntry):
        return Blank(informative=stated == Blanks.INFORMATIVE)
    if stated.state is not None and stated.given:
        raise NetworkError(
            "a blank that is a state depends on nothing. Keep one of `state` and `given`"
        )
    if stated.state is not None:
        _require_states([stated.state], entry)
    for name in stated.given:
        if name not in names:
            raise NetworkError(f"unknown node {quoted(name)}. {suggestion(name, names)}")
    given = tuple(name for name in dict.fromkeys(stated.given) if name != entry.name)
    return Blank(state=stated.state, informative=stated.state is None, given=given)


def _with_rows(draft: NodeDraft, rows: list[RowEntry], sources: list[Map]) -> NodeDraft:
    for row, row_source in zip(rows, sources, strict=True):
        row_draft = RowDraft(given=row.given, p={}, ess=row.ess, line=row_source.line)
        draft.rows.append(row_draft)
        for state, value in row.p.items():
            try:
                row_draft.p[state] = _read_estimate(value)
            except NetworkError as error:
                raise NetworkError(
                    f"{draft.place(row_draft)}, state {quoted(state)}: {error}"
                ) from None
    return draft


def _require_states(states: Iterable[str], entry: NodeEntry) -> None:
    for state in states:
        if state not in entry.states:
            raise NetworkError(f"unknown state {quoted(state)}. {suggestion(state, entry.states)}")


def _read_calibration(entry: NodeEntry) -> Calibration:
    assert entry.calibration
    if not any(entry.calibration.shares):
        raise NetworkError(
            "its shares are all 0. Remove it, and learn it again with `replay --calibrate`"
        )
    labels = entry.calibration.labels
    _require_states(labels, entry)
    return Calibration(
        shares=tuple(entry.calibration.shares),
        labels=tuple(labels.get(state, 0.0) for state in entry.states),
    )


def _read_intervals(entry: NodeEntry) -> tuple[Interval, ...]:
    stated = entry.intervals or {}
    _require_states(stated, entry)
    absent = [state for state in entry.states if state not in stated]
    if absent:
        raise NetworkError(f"there is none for {listing(absent)}. Give each state an interval")
    ends = [stated[state] for state in entry.states]
    return tuple(interval(_read_end(low), _read_end(high)) for low, high in ends)


def _read_end(text: str) -> float:
    try:
        end = float(text.lower().replace(".inf", "inf"))  # YAML's own spelling
    except ValueError:
        end = math.nan
    if math.isnan(end):
        raise NetworkError(
            f"{quoted(text)} is not a number. Write an interval like [37.5, 39] or [39, inf]"
        )
    return end


def _read_titles(entry: NodeEntry) -> tuple[str, ...]:
    stated = entry.titles or {}
    _require_states(stated, entry)
    return tuple(stated.get(state, "") for state in entry.states)


def _read_estimate(value: str | EstimateEntry) -> Estimate:
    if isinstance(value, str):
        return parse_estimate(value)
    # The `mean` of a map is text too, so it may bring an uncertainty of its own, as 10±2% does.
    inline = parse_estimate(value.mean)
    sigma = None if value.sigma is None else parse_estimate(value.sigma).mean
    uncertainties = [inline.sigma, inline.ess, sigma, value.ess]
    if len(uncertainties) - uncertainties.count(None) > 1:
        raise NetworkError("its uncertainty is stated twice. Keep one")
    if sigma is None:
        sigma = inline.sigma
    return checked(Estimate(inline.mean, sigma, ess=inline.ess or value.ess))


def _describe_problem(document: dict[str, Any], error: ValidationError) -> str:
    """Turn pydantic's report into one message, with the line, the place and a remedy."""
    # A misspelt key is also a missing one, and its spelling is the better hint.
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = [step for step in problem["loc"] if step not in ("<map>", "<text>")]
    value, line, places = _follow(document, path)
    if problem["type"] == "extra_forbidden":
        places.pop()
        known_keys = _entry_holding(path).model_fields
        cause = f"unknown key {quoted(path[-1])}. {suggestion(path[-1], known_keys)}"
    elif problem["type"] == "missing":
        cause = f"`{path[-1]}` is missing. Add it"
    elif problem["type"] in _EXPECTED:
        found = "nothing" if value is None else quoted(value)
        cause = f"found {found}. Expected {_EXPECTED[problem['type']]}"
    else:
        cause = f"found {quoted(value)}. {problem['msg']}"
    parts = [f"line {line}" if line else "", ", ".join(places), cause]
    return ": ".join(part for part in parts if part)


def _follow(document: dict[str, Any], path: list[str | int]) -> tuple[Any, int | None, list[str]]:
    """Go along a path as far as it exists. Give the value there, its line, and a name per step."""
    value: Any = document
    line = None
    places: list[str] = []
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
            if isinstance(name, str):
                places[-1] = f"node {quoted(name)}"
            else:
                places[-1] = f"node number {step + 1}"
        elif places[-1] == "`rows`":
            places[-1] = f"row {step + 1}"
    return value, line, places


def _entry_holding(path: list[str | int]) -> type[BaseModel]:
    """The kind of entry in which the key at the end of the path stands."""
    if len(path) > 5 and path[4] == "prior":  # nodes, its number, rows, its number, prior, ...
        return HeldEntry
    if "calibration" in path:
        return CalibrationEntry
    return _ENTRY_AT_DEPTH.get(len(path), EstimateEntry)


def to_document(network: Network) -> dict[str, Any]:
    """The content of the network's file, at full precision.

    Each row leaves out its reference state, so that reading the file chooses the same one.
    """
    network = blanks.folded(network)
    nodes = {node.name: _node_document(network, node) for node in network.nodes}
    for recorder in network.recorders:
        rows = _rows_document(network, recorder)
        unlearned = blanks.new_recorder(network, recorder.parents)
        if rows != _rows_document(network, unlearned):
            nodes[recorder.parents[0]]["recorded"] = rows
    content: dict[str, Any] = {
        "window": network.window,
        "blank": None if network.blank == Blanks.UNKNOWN else network.blank.value,
        "targets": list(network.targets),
    }
    if network.trust == Trust.LEARNED:
        content["trust"] = Trust.LEARNED.value
        content["weight_learned"] = network.weight_learned
    if network.fleet:
        content["fleet"] = asdict(network.fleet)
    content["nodes"] = list(nodes.values())
    return versioned({"name": network.name} | _without_empty(content))


def versioned(document: dict[str, Any]) -> dict[str, Any]:
    """Add the oldest `version` that has all of a document's keys, so older releases read it."""
    is_old = all(_VERSION_2_KEYS.isdisjoint(entry) for entry in (document, *document["nodes"]))
    return {"version": VERSION if is_old else NEWEST_VERSION} | document


def _rows_document(network: Network, node: Node) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for row, given in enumerate(network.conditions(node)):
        if not node.has_effect(row):
            continue
        cells = zip(node.states, node.mean[row].tolist(), node.sigma[row].tolist(), strict=True)
        estimates = {
            state: {"mean": mean, "sigma": sigma} if mean else 0 for state, mean, sigma in cells
        }
        del estimates[node.states[node.reference[row]]]
        entry = OneLine(given=given, p=estimates) if given else OneLine(p=estimates)
        if network.trust == Trust.LEARNED and node.effective_prior and node.sigma[row].any():
            entry["prior"] = prior_entries(node.states, node.effective_prior, row)
        rows.append(entry)
    return rows


def _node_document(network: Network, node: Node) -> dict[str, Any]:
    structure = {
        "name": node.name,
        "states": list(node.states),
        "parents": list(node.parents),
        "gate": node.gate,
    }
    document = _without_empty(structure) | _traits_document(node)
    rows = _rows_document(network, node)
    if rows:
        document["rows"] = rows
    return document


def _traits_document(node: Node) -> dict[str, Any]:
    """The traits that differ from their defaults."""
    traits = node.traits
    document = {}
    for trait in fields(Traits):
        value = getattr(traits, trait.name)
        if value != trait.default:
            document[trait.name] = value
    if traits.intervals:
        document["intervals"] = interval_entries(node.states, traits.intervals)
    if traits.titles:
        document["titles"] = _without_empty(dict(zip(node.states, traits.titles, strict=True)))
    if traits.calibration:
        labels = dict(zip(node.states, traits.calibration.labels, strict=True))
        document["calibration"] = OneLine(shares=list(traits.calibration.shares), labels=labels)
    if traits.blank:
        document["blank"] = blank_entry(traits.blank)
    return document


def blank_entry(blank: Blank) -> str | dict[str, Any]:
    """A node's `blank` as the file has it: one word, or a map with `state` or `given`."""
    details = _without_empty({"state": blank.state, "given": list(blank.given)})
    if details:
        return OneLine(details)
    return (Blanks.INFORMATIVE if blank.informative else Blanks.UNKNOWN).value


def interval_entries(
    states: Sequence[str], intervals: Sequence[Interval]
) -> dict[str, list[float | str]]:
    """A node's `intervals` as the file has them. Open ends are text, as JSON has no infinity."""
    return {
        state: ["-inf" if low is None else low, "inf" if high is None else high]
        for state, (low, high) in zip(states, intervals, strict=True)
    }


def _without_empty(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value}


class OneLine(dict[str, Any]):
    """A map that YAML writes on one line."""


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """A class of our own, so that its representer does not affect other users of PyYAML."""


def _represent_on_one_line(dumper: Any, entries: OneLine) -> Any:
    return dumper.represent_mapping("tag:yaml.org,2002:map", entries, flow_style=True)


_Dumper.add_representer(OneLine, _represent_on_one_line)


def to_yaml(network: Network) -> str:
    """The text of the network's file in YAML."""
    return dump_yaml(to_document(network))


def dump_yaml(document: dict[str, Any]) -> str:
    """Write a document as YAML, with its keys in their order and no line folded."""
    return yaml.dump(
        document,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=1_000_000,
    )


def to_json(network: Network) -> str:
    """The text of the network's file in JSON."""
    return dump_json(to_document(network))


def dump_json(document: dict[str, Any]) -> str:
    """Write a document as JSON."""
    return json.dumps(document, ensure_ascii=False, indent=1) + "\n"
