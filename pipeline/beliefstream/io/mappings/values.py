"""Takes one value from a record, as a finding or as a field of the event."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from beliefstream.common.errors import quoted
from beliefstream.common.options import MAX_WEIGHT
from beliefstream.io.mappings.outcomes import MappingError
from beliefstream.io.mappings.paths import Lookup, Path
from beliefstream.io.mappings.schema import ListedEntry, TimeEntry, ValueEntry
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

#: Turns what a record holds into a field's value, or into None for a blank. If it does not fit,
#: the message of the ValueError says what was expected.
Conversion = Callable[[Any], Any]


def text_of(value: Any) -> str:
    """A scalar as a mapping file spells it."""
    if type(value) is bool:
        return "true" if value else "false"
    return str(int(value) if type(value) is float and value.is_integer() else value)


def label(value: Any) -> str | int | None:
    """Convert an id or a source. An integer stays one, and any other scalar becomes text."""
    if type(value) is int:
        return value
    if not isinstance(value, CONTAINERS):
        text = value if type(value) is str else text_of(value)
        if len(text) <= LONGEST_LABEL:
            return text or None
    raise ValueError(f"text of at most {LONGEST_LABEL} characters, or a number")


def name(value: Any) -> str | None:
    """Convert the name of a model or a member, which is always text."""
    found = label(value)
    return None if found is None else str(found)


def flag(value: Any) -> bool | None:
    """Convert a boolean, 0 or 1, or a word for true or false."""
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
    """Convert the number of cases that a record stands for."""
    number = None
    if type(value) is str:
        if means_missing(value):
            return None
        number = number_with(".", value)
    elif type(value) in (int, float):
        number = value
    if number is None or not 0 <= number <= MAX_WEIGHT:
        raise ValueError(f"a number of cases from 0 to {MAX_WEIGHT:,}{decimal_hint(value)}")
    return float(number)


def time_in(entry: TimeEntry) -> Conversion:
    """Make the conversion from times in the entry's format or unit to ISO text."""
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
    if type(value) is str and entry.unit:
        number = number_with(".", value)
        if number is not None:
            value = float(number)
    if type(value) in (int, float):
        # The third argument of `timedelta` is microseconds.
        if entry.unit:
            return _EPOCH + timedelta(0, 0, value * _MICROSECONDS[entry.unit])
        if 10**11 <= value < 10**13:  # a short cut for milliseconds, the commonest unit
            return _EPOCH + timedelta(0, 0, value * 1000)
    elif type(value) is str and ":" in value:
        with suppress(ValueError):
            return datetime.fromisoformat(with_capital_z(value))
    (moment,) = moments_in(text_of(value).strip())  # no reading, or several, is a ValueError
    return moment


class Value:
    """Where one finding or field comes from: a path with its renaming, or a constant.

    Attributes
    ----------
    find
        Takes a record and gives the value, renamed and converted, or None for a blank.
    path
        None for a constant.
    plain_keys
        The path's keys, if it only names fields and its value is taken as it is. Otherwise empty.
    """

    def __init__(self, entry: str | ValueEntry, convert: Conversion | None = None) -> None:
        entry = ValueEntry.model_validate({"from": entry}) if isinstance(entry, str) else entry
        if (entry.path is None) == (entry.value is None):
            raise MappingError("give one of `from`, with a path, and `value`")
        self.path = Path(entry.path) if entry.path else None
        if convert:
            _check_stated_values(entry, convert)
        self.find: Lookup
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


def _check_stated_values(entry: ValueEntry, convert: Conversion) -> None:
    """Check the values that the mapping itself states, before any record is read."""
    for text in (entry.value, entry.otherwise, *entry.values.values()):
        if not text or _null_or(text) is None:
            continue
        try:
            convert(text)
        except ValueError as error:
            raise MappingError(f"{quoted(text)} does not fit. Expected {error}") from None


def _renamed(value: Any, names: Mapping[str, str | None], otherwise: Any) -> Any:
    text = text_of(value)
    for spelling in (text, text.strip(), str(value)):
        if spelling in names:
            return names[spelling]
    return otherwise


def _renaming(find: Lookup, entry: ValueEntry) -> Lookup:
    """Wrap a lookup, so that it applies the entry's `values` and `otherwise`.

    In a list it renames each member, and in a map each key.
    """
    names = _with_nulls(entry.values)
    keeps_others = "otherwise" not in entry.model_fields_set
    otherwise = _null_or(entry.otherwise)

    def rename(value: Any) -> Any:
        if value is None or isinstance(value, CONTAINERS):
            return value
        fallback = value if keeps_others or value == "" else otherwise
        return _renamed(value, names, fallback)

    def find_renamed(record: Any) -> Any:
        value = find(record)
        if type(value) is str and value in names:  # a short cut for the commonest case
            return names[value]
        if type(value) is list:
            return [state for state in map(rename, value) if state is not None] or None
        if type(value) is dict:
            weights = {rename(key): weight for key, weight in value.items()}
            weights.pop(None, None)
            return weights
        return rename(value)

    return find_renamed


def _null_or(text: str | None) -> str | None:
    """The parser leaves every scalar as text, even YAML's words for null."""
    return None if text in ("null", "~") else text


def _with_nulls(names: Mapping[str, str | None]) -> dict[str, str | None]:
    return {old: _null_or(new) for old, new in names.items()}


def _converting(find: Lookup, convert: Conversion, path: Path) -> Lookup:
    """Wrap a lookup, so that it converts its value or raises an error that names the path."""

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
    """Describe a value for a message, without the content of a map or a list."""
    if type(value) is dict:
        return "a map"
    return "a list" if type(value) is list else quoted(value)


class Listed:
    """A list in the record whose members name nodes, such as the symptoms that are present."""

    def __init__(self, entry: ListedEntry) -> None:
        if entry.otherwise and not entry.nodes:
            raise MappingError(
                "`otherwise` is the state of the `nodes` that are not named. List those `nodes`"
            )
        self.entry = entry
        self.path = Path(entry.path)
        renames = _with_nulls(entry.values)
        #: All the nodes that the entry mentions.
        self.nodes = [*entry.nodes, *filter(None, renames.values())]
        self._allowed_nodes = Names(entry.nodes) if entry.nodes else None
        self._defaults = dict.fromkeys(entry.nodes, entry.otherwise) if entry.otherwise else {}
        self._node_by_name = {node: node for node in entry.nodes} | renames

    def findings(self, record: Any) -> dict[str, str]:
        """The state of each node that the record's list tells about.

        A record that lacks the list says nothing, while an empty list says that nothing is present.
        """
        members = self.path.find(record)
        if members is None:
            return {}
        if type(members) is str:
            members = members.split(self.entry.separator) if self.entry.separator else [members]
        if type(members) is not list:
            raise self.path.error(f"it holds {shown(members)}. Expected a list of names")
        findings = dict(self._defaults)
        known = self._node_by_name
        state = self.entry.state
        for member in members:
            node = known[member] if type(member) is str and member in known else self._node(member)
            if node:
                findings[node] = state
        return findings

    def _node(self, member: Any) -> str | None:
        """The node of a member that is not spelt exactly as in the entry, or None to ignore it."""
        if isinstance(member, CONTAINERS):
            raise self.path.error(
                f"a member is {shown(member)}. Lead the path to its name, as in symptoms[].code"
            )
        if member is None:
            return None
        text = text_of(member).strip()
        if self._allowed_nodes is None or text in self._node_by_name:
            return self._node_by_name.get(text, text)
        return next(iter(self._allowed_nodes.matching(text)), None)
