"""One kind of record, and how an event is made of it."""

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

_NO_SCALARS = frozenset({*CONTAINERS, type(None)})
_FIELDS: dict[str, values.Conversion] = {
    "id": values.label,
    "source": values.label,
    "member": values.name,
    "weight": values.weight,
} | dict.fromkeys(("open", "partial", "learn", "reviewed"), values.flag)


class Stream:
    """`place` says where a key of the entry stands in its file."""

    def __init__(self, entry: StreamEntry, place: Callable[..., str]) -> None:
        self.place = place
        self.topics = [entry.topic] if isinstance(entry.topic, str) else entry.topic
        self.envelope = entry.envelope
        #: The model's name, where it is the same for every record.
        self.model = entry.model.value if isinstance(entry.model, ValueEntry) else entry.model
        with self._at("model"):
            model = ValueEntry(value=entry.model) if isinstance(entry.model, str) else entry.model
            self._model = Value(model, values.name) if model else None
        self.finds_model = model is not None and model.path is not None
        with self._at("where"):
            self.where = Path(entry.where) if entry.where else None
        self.fields = dict(self._fields(entry))
        self.evidence: dict[str, Value] = {}
        for node, stated in entry.evidence.items():
            with self._at("evidence", node):
                self.evidence[node] = Value(stated)
        with self._at("listed"):
            self.lists = [
                Listed(it)
                for it in (entry.listed if isinstance(entry.listed, list) else [entry.listed])
            ]
        with self._at("evidence"):
            if not (self.evidence or self.lists or "open" in self.fields):
                raise MappingError(
                    "it names no finding. Write it like `evidence: {node: path.in.record}`"
                )
        self._finders = list(_finders(self.evidence))
        self._field_finders = [(field, it.find) for field, it in self.fields.items()]
        self.finding_paths = [it.path for it in self.evidence.values() if it.path] + [
            it.path for it in self.lists
        ]

    def paths(self) -> Iterator[tuple[str, Path]]:
        """Each path, after what it is for."""
        stated = [("model", self._model), *self.fields.items(), *self.evidence.items()]
        yield from ((use, value.path) for use, value in stated if value and value.path)
        yield from (("listed", it.path) for it in self.lists)
        if self.where:
            yield "where", self.where

    def takes(self, record: Any) -> bool:
        return self.where is None or is_true(self.where.find(record))

    def fits(self, record: Any) -> bool:
        """Whether the record has a place for some finding."""
        for path in self.finding_paths:
            if path.find(record) is not None:
                return True
        return not self.finding_paths or any(path.is_in(record) for path in self.finding_paths)

    @property
    def may_open(self) -> bool:
        """Whether some of its records may keep their case open."""
        stated = self.fields.get("open")
        return stated is not None and (stated.path is not None or stated.find({}) is True)

    def says_if_open(self, record: Any) -> bool:
        path = self.fields["open"].path if "open" in self.fields else None
        return path is not None and not path.names.isdisjoint(record)

    def model_of(self, record: Any) -> str | None:
        if self._model is None or self._model.path is None:
            return self.model
        model = self._model.find(record)
        if model is None:
            raise self._model.path.error(
                "the record has no model there. Correct the path, or skip it with `where`"
            )
        return str(model)

    def event(self, record: Any, defaults: Mapping[str, Any] | None) -> dict[str, Any]:
        """`defaults` are the id, source, time and `dated` that an envelope gives."""
        evidence: dict[str, Any] = {}
        for listed in self.lists:
            evidence |= listed.findings(record)
        for find in self._finders:
            found = find(record)
            if not _NO_SCALARS.isdisjoint(map(type, found.values())):
                found = {
                    node: it
                    for node, it in found.items()
                    if type(it) not in _NO_SCALARS or self._says(node, it)
                }
            if evidence:
                evidence |= found
            else:
                evidence = found
        event: dict[str, Any] = {}
        if defaults:
            event |= {
                key: it for key, it in defaults.items() if key == "time" or "id" not in self.fields
            }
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
            path = self.fields["id"].path if "id" in self.fields else None
            raise path.error(cause) if path else RecordError(cause)
        event["evidence"] = evidence  # last, so that the event can join a block
        return event

    def require_nodes(self, nodes: Sequence[str] | Mapping[str, Any]) -> None:
        named = [(("evidence", node), node) for node in self.evidence]
        for keys, node in named + [(("listed",), node) for it in self.lists for node in it.nodes]:
            if node not in nodes:
                raise MappingError(
                    f"{self.place(*keys)}: unknown node {quoted(node)}. {suggestion(node, nodes)}"
                )

    def _says(self, node: str, finding: list[Any] | dict[str, Any] | None) -> bool:
        if not finding:  # a filter that matches nothing gives an empty list
            return False
        members = finding.values() if isinstance(finding, dict) else finding
        path = self.evidence[node].path
        if path and (hint := decimal_hint(finding)):
            raise path.error(
                f"it holds a scale and encoded digits, where a finding was expected{hint}"
            )
        if path and any(isinstance(member, CONTAINERS) for member in members):
            raise path.error(
                f"it holds nested data. Lead the path to the finding for {quoted(node)}"
            )
        return True

    def _fields(self, entry: StreamEntry) -> Iterator[tuple[str, Value]]:
        for field, convert in _FIELDS.items():
            stated = getattr(entry, field)
            if stated is not None:
                with self._at(field):
                    yield (
                        field,
                        Value(
                            ValueEntry(value=stated) if _is_constant(stated, convert) else stated,
                            convert,
                        ),
                    )
        time = entry.time
        if time:
            with self._at("time"):
                time = TimeEntry.model_validate({"from": time}) if isinstance(time, str) else time
                yield "time", Value(time.path, values.time_in(time))

    @contextmanager
    def _at(self, *keys: str) -> Iterator[None]:
        try:
            yield
        except MappingError as error:
            raise MappingError(f"{self.place(*keys)}: {error}") from None


def _finders(evidence: Mapping[str, Value]) -> Iterator[Callable[[Any], dict[str, Any]]]:
    """Neighbours that are plain fields of one map are looked up together."""

    def parent_of(node: str) -> tuple[str, ...] | None:
        keys = evidence[node].plain_keys
        return keys[:-1] if keys else None

    for parent, nodes in groupby(evidence, parent_of):
        if parent is None:
            yield partial(_each, [(node, evidence[node].find) for node in nodes])
        else:
            yield fields_in(parent, [(node, evidence[node].plain_keys[-1]) for node in nodes])


def _each(finders: Sequence[tuple[str, Lookup]], record: Any) -> dict[str, Any]:
    return {node: value for node, find in finders if (value := find(record)) is not None}


def _is_constant(stated: str | ValueEntry, convert: values.Conversion) -> bool:
    """`open: true` and `weight: 0.5` are no paths."""
    if not isinstance(stated, str):
        return False
    if convert is values.flag:
        return truth_in(stated) is not None
    return convert is values.weight and number_with(".", stated) is not None
