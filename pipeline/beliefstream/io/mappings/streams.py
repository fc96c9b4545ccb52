"""A `Stream`: one kind of record in a mapping file, and how an event is made of such a record."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any

from beliefstream.common.errors import quoted, suggestion
from beliefstream.io.mappings import values
from beliefstream.io.mappings.outcomes import MappingError, RecordError
from beliefstream.io.mappings.paths import Lookup, Path, fields_in, is_true
from beliefstream.io.mappings.schema import StreamEntry, TimeEntry, ValueEntry
from beliefstream.io.mappings.values import CONTAINERS, Listed, Value
from beliefstream.network.spelling import decimal_hint, number_with, truth_in

_NON_SCALARS = frozenset({*CONTAINERS, type(None)})
# The event's fields, other than its time and its evidence, each with its conversion.
_FIELDS: dict[str, values.Conversion] = {
    "id": values.label,
    "source": values.label,
    "member": values.name,
    "weight": values.weight,
    "open": values.flag,
    "partial": values.flag,
    "learn": values.flag,
    "reviewed": values.flag,
}


class Stream:
    """One entry of a mapping file, checked and compiled. An invalid one raises `MappingError`.

    Attributes
    ----------
    place
        Takes keys of the entry, and says for a message where they stand in the file.
    model
        The model's name, if it is the same for every record.
    finds_model
        Whether each record names its model instead.
    fields
        Where the event's id, time and other fields come from.
    evidence
        Where each node's finding comes from.
    lists
        The lists whose members name nodes.
    finding_paths
        The paths of `evidence` and `lists`.
    """

    def __init__(self, entry: StreamEntry, place: Callable[..., str]) -> None:
        self.place = place
        self.topics = [entry.topic] if isinstance(entry.topic, str) else entry.topic
        self.envelope = entry.envelope
        self.model = entry.model.value if isinstance(entry.model, ValueEntry) else entry.model
        with self._errors_at("model"):
            model = ValueEntry(value=entry.model) if isinstance(entry.model, str) else entry.model
            self._model = Value(model, values.name) if model else None
        self.finds_model = model is not None and model.path is not None
        with self._errors_at("where"):
            self.where = Path(entry.where) if entry.where else None
        self.fields = self._compile_fields(entry)

        self.evidence: dict[str, Value] = {}
        for node, stated in entry.evidence.items():
            with self._errors_at("evidence", node):
                self.evidence[node] = Value(stated)
        listed_entries = entry.listed if isinstance(entry.listed, list) else [entry.listed]
        with self._errors_at("listed"):
            self.lists = [Listed(listed) for listed in listed_entries]
        if not (self.evidence or self.lists or "open" in self.fields):
            raise MappingError(
                f"{place('evidence')}: it names no finding. "
                "Write it like `evidence: {node: path.in.record}`"
            )

        self._evidence_finders = list(_evidence_finders(self.evidence))
        self._field_finders = [(field, value.find) for field, value in self.fields.items()]
        self.finding_paths = [value.path for value in self.evidence.values() if value.path]
        self.finding_paths += [listed.path for listed in self.lists]

    def paths(self) -> Iterator[tuple[str, Path]]:
        """All the stream's paths, each as a pair of the key or node that it serves and itself."""
        for use, value in [("model", self._model), *self.fields.items(), *self.evidence.items()]:
            if value and value.path:
                yield use, value.path
        for listed in self.lists:
            yield "listed", listed.path
        if self.where:
            yield "where", self.where

    def takes(self, record: Any) -> bool:
        """Whether the record passes the stream's `where`."""
        return self.where is None or is_true(self.where.find(record))

    def has_findings_in(self, record: Any) -> bool:
        """Whether the record has the field of some finding, even if null, or needs none."""
        for path in self.finding_paths:  # quicker than `is_in`, and nearly always enough
            if path.find(record) is not None:
                return True
        return not self.finding_paths or any(path.is_in(record) for path in self.finding_paths)

    @property
    def may_open(self) -> bool:
        """Whether some of its records may keep their case open."""
        stated = self.fields.get("open")
        return stated is not None and (stated.path is not None or stated.find({}) is True)

    def has_open_field_in(self, record: Any) -> bool:
        """Whether the record has a field that the path of `open` mentions."""
        path = self._path_of("open")
        return path is not None and not path.names.isdisjoint(record)

    def model_of(self, record: Any) -> str | None:
        """The model that a record is for. It is an error if its path finds none."""
        if self._model is None or self._model.path is None:
            return self.model
        model = self._model.find(record)
        if model is None:
            raise self._model.path.error(
                "the record has no model there. Correct the path, or skip it with `where`"
            )
        return str(model)

    def event(self, record: Any, defaults: Mapping[str, Any] | None) -> dict[str, Any]:
        """Make the event of a record, or raise `RecordError`.

        `defaults` are the id, source, time and `dated` that an envelope gives.
        """
        evidence = self._evidence_in(record)
        event: dict[str, Any] = {}
        if defaults:
            # The envelope's source and `dated` go with its id, so a mapped id replaces all three.
            for key, default in defaults.items():
                if key == "time" or "id" not in self.fields:
                    event[key] = default
        for field, find in self._field_finders:
            value = find(record)
            if value is not None:
                event[field] = value
        if "id" in event:
            if "time" in event:
                # As in a table: an asset's id with the same findings, later, is no retry.
                event.setdefault("dated", True)
        elif event.get("open"):
            cause = "the case is open and has no id. Give it one, so that its pieces can be joined"
            path = self._path_of("id")
            raise path.error(cause) if path else RecordError(cause)
        event["evidence"] = evidence  # last, so that the event can join a block
        return event

    def require_nodes(self, nodes: Sequence[str] | Mapping[str, Any]) -> None:
        """Raise `MappingError` if the stream names a node that is not among these."""

        def require(node: str, *keys: str) -> None:
            if node not in nodes:
                raise MappingError(
                    f"{self.place(*keys)}: unknown node {quoted(node)}. {suggestion(node, nodes)}"
                )

        for node in self.evidence:
            require(node, "evidence", node)
        for listed in self.lists:
            for node in listed.nodes:
                require(node, "listed")

    def _path_of(self, field: str) -> Path | None:
        return self.fields[field].path if field in self.fields else None

    def _evidence_in(self, record: Any) -> dict[str, Any]:
        """The record's findings. One under `evidence` overrides one from a list."""
        evidence: dict[str, Any] = {}
        for listed in self.lists:
            evidence |= listed.findings(record)
        for find in self._evidence_finders:
            found = find(record)
            are_all_scalars = _NON_SCALARS.isdisjoint(map(type, found.values()))
            if not are_all_scalars:
                found = {
                    node: finding
                    for node, finding in found.items()
                    if type(finding) not in _NON_SCALARS or self._is_soft_finding(node, finding)
                }
            if evidence:
                evidence |= found
            else:
                evidence = found  # saves a copy
        return evidence

    def _is_soft_finding(self, node: str, finding: list[Any] | dict[str, Any] | None) -> bool:
        """False for a null or an empty value. A list or map that is no finding is an error."""
        if not finding:  # a filter that matches nothing gives an empty list
            return False
        path = self.evidence[node].path
        if path is None:
            return True
        hint = decimal_hint(finding)
        if hint:
            raise path.error(
                f"it holds a scale and encoded digits, where a finding was expected{hint}"
            )
        members = finding.values() if isinstance(finding, dict) else finding
        if any(isinstance(member, CONTAINERS) for member in members):
            raise path.error(
                f"it holds nested data. Lead the path to the finding for {quoted(node)}"
            )
        return True

    def _compile_fields(self, entry: StreamEntry) -> dict[str, Value]:
        fields = {}
        for field, convert in _FIELDS.items():
            stated = getattr(entry, field)
            if stated is None:
                continue
            if _is_constant(stated, convert):
                stated = ValueEntry(value=stated)
            with self._errors_at(field):
                fields[field] = Value(stated, convert)
        time = entry.time
        if time:
            if isinstance(time, str):
                time = TimeEntry.model_validate({"from": time})
            with self._errors_at("time"):
                fields["time"] = Value(time.path, values.time_in(time))
        return fields

    @contextmanager
    def _errors_at(self, *keys: str) -> Iterator[None]:
        """Put the place of these keys before the message of any `MappingError`."""
        try:
            yield
        except MappingError as error:
            raise MappingError(f"{self.place(*keys)}: {error}") from None


def _evidence_finders(evidence: Mapping[str, Value]) -> Iterator[Callable[[Any], dict[str, Any]]]:
    """Make functions that each find some of a record's findings, in the file's order.

    Consecutive nodes that are plain fields of one map share a function, which is quicker.
    """

    def parent_of(node: str) -> tuple[str, ...] | None:
        keys = evidence[node].plain_keys
        return keys[:-1] if keys else None

    for parent, nodes in groupby(evidence, parent_of):
        if parent is None:
            yield partial(_find_each, [(node, evidence[node].find) for node in nodes])
        else:
            yield fields_in(parent, [(node, evidence[node].plain_keys[-1]) for node in nodes])


def _find_each(finders: Sequence[tuple[str, Lookup]], record: Any) -> dict[str, Any]:
    found = {}
    for node, find in finders:
        value = find(record)
        if value is not None:
            found[node] = value
    return found


def _is_constant(stated: str | ValueEntry, convert: values.Conversion) -> bool:
    """Whether text is a value and not a path, as in `open: true` or `weight: 0.5`."""
    if not isinstance(stated, str):
        return False
    if convert is values.flag:
        return truth_in(stated) is not None
    return convert is values.weight and number_with(".", stated) is not None
