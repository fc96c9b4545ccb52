"""Takes one value from a record, as a finding or as a field of the event."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from beliefstream.common.errors import quoted
from beliefstream.io.mappings.outcomes import MappingError
from beliefstream.io.mappings.paths import Lookup, Path
from beliefstream.io.mappings.schema import ListedEntry, TimeEntry, ValueEntry
from beliefstream.network.marks import MAX_WEIGHT
from beliefstream.network.spelling import (
    Names,
    decimal_hint,
    means_missing,
    moments_in,
    number_with,
    truth_in,
    with_capital_z,
)

LONGEST_LABEL = 256
CONTAINERS = (dict, list)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECONDS = {"days": 86_400 * 10**6, "s": 10**6, "ms": 10**3, "us": 1, "ns": 1e-3}

# Gives a field's value, or raises a ValueError that says what was expected.
Conversion = Callable[[Any], Any]


def text_of(value: Any) -> str:
    """A scalar as a mapping file spells it."""
    if type(value) is bool:
        return "true" if value else "false"
    return str(int(value) if type(value) is float and value.is_integer() else value)


def label(value: Any) -> str | int | None:
    if type(value) is int:
        return value
    if (
        isinstance(value, CONTAINERS)
        or len(text := value if type(value) is str else text_of(value)) > LONGEST_LABEL
    ):
        raise ValueError(f"text of at most {LONGEST_LABEL} characters, or a number")
    return text or None


def name(value: Any) -> str | None:
    found = label(value)
    return None if found is None else str(found)


def flag(value: Any) -> bool | None:
    if type(value) is bool:
        return value
    text = text_of(value)
    truth = {"0": False, "1": True}.get(text, truth_in(text))
    if truth is None and not means_missing(text):
        raise ValueError(
            "true or false. Compare it, as in status == 'open', or rename it with `values`"
        )
    return truth


def weight(value: Any) -> float | None:
    if type(value) is str and means_missing(value):
        return None
    number = (
        number_with(".", value)
        if type(value) is str
        else value
        if type(value) in (int, float)
        else None
    )
    if number is None or not 0 <= number <= MAX_WEIGHT:
        raise ValueError(f"a number of cases from 0 to {MAX_WEIGHT:,}{decimal_hint(value)}")
    return float(number)


def time_in(entry: TimeEntry) -> Conversion:
    if entry.format:
        try:
            datetime.strptime(_EPOCH.strftime(entry.format), entry.format)
        except Exception:  # a repeated directive raises the error of a regular expression
            raise MappingError(
                f"{quoted(entry.format)} is no layout of a time. Write it like %d/%m/%Y"
            ) from None

    def convert(value: Any) -> str | None:
        try:
            moment = _moment(value, entry)
            return (moment.astimezone(UTC) if moment.tzinfo else moment).isoformat()
        except (ValueError, ArithmeticError):
            if type(value) is str and means_missing(value):
                return None
            raise ValueError(
                f"a time like {entry.format or '2026-03-01T09:30:00Z'}, or a count from 1970. "
                "For other times, give `time` a `format` or a `unit`"
            ) from None

    return convert


def _moment(value: Any, entry: TimeEntry) -> datetime:
    if entry.format:
        return datetime.strptime(with_capital_z(text_of(value)), entry.format)
    if type(value) is str and entry.unit and (number := number_with(".", value)) is not None:
        value = float(number)
    if type(value) in (int, float):
        if entry.unit:
            return _EPOCH + timedelta(0, 0, value * _MICROSECONDS[entry.unit])
        if 10**11 <= value < 10**13:  # a short cut for the commonest unit
            return _EPOCH + timedelta(0, 0, value * 1000)
    elif type(value) is str and ":" in value:
        with suppress(ValueError):
            return datetime.fromisoformat(with_capital_z(value))
    (moment,) = moments_in(text_of(value).strip())
    return moment


class Value:
    """`find` gives None for a blank. `path` is None for a value that is the same in every record."""

    def __init__(self, entry: str | ValueEntry, convert: Conversion | None = None) -> None:
        entry = ValueEntry.model_validate({"from": entry}) if isinstance(entry, str) else entry
        if (entry.path is None) == (entry.value is None):
            raise MappingError("give one of `from`, with a path, and `value`")
        self.path = Path(entry.path) if entry.path else None
        #: What the mapping itself states, and so can be checked before any record is read.
        self.stated = list(
            filter(None, map(_null_or, (entry.value, entry.otherwise, *entry.values.values())))
        )
        if convert:
            _require_fit(self.stated, convert)
        self.find: Lookup
        #: Those of a path that only names fields, and whose value is taken as it is.
        self.plain_keys: tuple[str, ...] = ()
        if self.path is None:
            constant = convert(entry.value) if convert else entry.value
            self.find = lambda _: constant
            return
        find = self.path.find
        if entry.values or "otherwise" in entry.model_fields_set:
            find = _renaming(find, entry)
        self.find = _converting(find, convert, self.path) if convert else find
        if self.find is self.path.find:
            self.plain_keys = self.path.keys


def _require_fit(texts: list[str], convert: Conversion) -> None:
    for text in texts:
        try:
            convert(text)
        except ValueError as error:
            raise MappingError(f"{quoted(text)} does not fit. Expected {error}") from None


def _renamed(value: Any, names: Mapping[str, str | None], otherwise: Any) -> Any:
    text = text_of(value)
    return names.get(text, names.get(text.strip(), names.get(str(value), otherwise)))


def _renaming(find: Lookup, entry: ValueEntry) -> Lookup:
    names = _with_nulls(entry.values)
    keeps_others = "otherwise" not in entry.model_fields_set
    otherwise = _null_or(entry.otherwise)

    def rename(value: Any) -> Any:
        if value is None or isinstance(value, CONTAINERS):
            return value
        return _renamed(value, names, value if keeps_others or value == "" else otherwise)

    def find_renamed(record: Any) -> Any:
        value = find(record)
        if type(value) is str and value in names:
            return names[value]
        if type(value) is list:
            return [it for it in map(rename, value) if it is not None] or None
        if type(value) is dict:
            return {state: it for key, it in value.items() if (state := rename(key)) is not None}
        return rename(value)

    return find_renamed


def _null_or(text: str | None) -> str | None:
    return None if text in ("null", "~") else text


def _with_nulls(names: Mapping[str, str | None]) -> dict[str, str | None]:
    return {old: _null_or(new) for old, new in names.items()}


def _converting(find: Lookup, convert: Conversion, path: Path) -> Lookup:
    def find_converted(record: Any) -> Any:
        value = find(record)
        if value is None:
            return None
        try:
            return convert(value)
        except ValueError as error:
            raise path.error(f"it holds {shown(value)}. Expected {error}") from None

    return find_converted


def shown(value: Any) -> str:
    return "a map" if type(value) is dict else "a list" if type(value) is list else quoted(value)


class Listed:
    def __init__(self, entry: ListedEntry) -> None:
        if entry.otherwise and not entry.nodes:
            raise MappingError(
                "`otherwise` is the state of the `nodes` that are not named. List those `nodes`"
            )
        self.entry = entry
        self.path = Path(entry.path)
        self._renames = _with_nulls(entry.values)
        self._nodes = Names(entry.nodes) if entry.nodes else None
        self._unnamed = dict.fromkeys(entry.nodes, entry.otherwise) if entry.otherwise else {}
        self._known = {node: node for node in entry.nodes} | self._renames
        self.nodes = [*entry.nodes, *filter(None, self._renames.values())]

    def findings(self, record: Any) -> dict[str, str]:
        """A record that lacks the list says nothing, while an empty list says that nothing is present."""
        members = self.path.find(record)
        if members is None:
            return {}
        if type(members) is str:
            members = members.split(self.entry.separator) if self.entry.separator else [members]
        if type(members) is not list:
            raise self.path.error(f"it holds {shown(members)}. Expected a list of names")
        findings = dict(self._unnamed)
        known = self._known
        state = self.entry.state
        for member in members:
            node = known[member] if type(member) is str and member in known else self._node(member)
            if node:
                findings[node] = state
        return findings

    def _node(self, member: Any) -> str | None:
        if isinstance(member, CONTAINERS):
            raise self.path.error(
                f"a member is {shown(member)}. Lead the path to its name, as in symptoms[].code"
            )
        if member is None:
            return None
        text = text_of(member).strip()
        if self._nodes is None or text in self._known:
            return self._known.get(text, text)
        return next(iter(self._nodes.matching(text)), None)
