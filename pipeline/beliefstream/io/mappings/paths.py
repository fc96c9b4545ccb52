"""Paths into a record, in JMESPath. The commonest kinds become plain lookups, which are many times quicker."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import jmespath
import orjson
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions

from beliefstream.common.errors import quoted, suggestion
from beliefstream.io.mappings.outcomes import MappingError, RecordError
from beliefstream.network.spelling import truth_in

LONGEST_PATH = 1000

# JMESPath wants quotes around a name with a hyphen or an accent. In a plain path it can mean nothing else.
_DOTTED = re.compile(r"\w[\w-]*(?:\.\w[\w-]*)*")
_FUNCTIONS: dict[str, Any] = Functions.FUNCTION_TABLE

Lookup = Callable[[Any], Any]
#: Pairs of fields that follow each other in some path, as `day` and `year` do in `visit.day.year`.
Steps = frozenset[tuple[str, str]]
_Tree = dict[str, Any]


class Path:
    """`find` gives None where the record has nothing. `keys` are set for a path that only names fields."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._expression = _parsed(text)
        tree: _Tree = self._expression.parsed
        _check_functions(tree, text)
        _check_comparisons(tree, text)
        self.keys = _keys(tree)
        fields = [part["value"] for part in _parts(tree) if part["type"] == "field"]
        self.names = set(fields)
        self.steps: Steps = frozenset(pairwise(fields))
        self.find: Lookup = _lookup(self.keys) if self.keys else _comparison(tree) or self._search

    def is_in(self, record: Any) -> bool:
        """Whether the record has the field, be it null."""
        if not self.keys:
            return self.find(record) is not None
        parent = _lookup(self.keys[:-1])(record)
        return isinstance(parent, dict) and self.keys[-1] in parent

    def error(self, cause: str) -> RecordError:
        return RecordError(f"path {quoted(self.text)}: {cause}", path=self.text)

    def _search(self, record: Any) -> Any:
        try:
            found = self._expression.search(record)
            return found if type(found) is bool else orjson.loads(orjson.dumps(found))
        except (ValueError, TypeError, ArithmeticError, RecursionError) as error:
            raise self.error(
                f"it does not fit the record: {str(error)[:200]}. Correct either"
            ) from None


def is_true(value: Any) -> bool:
    """As in JMESPath, where 0 is true. But the text `false` is not, as a table has no other way to say it."""
    if type(value) is str and truth_in(value) is False:
        return False
    return bool(value) or type(value) in (int, float)


def leads_into(steps: Steps, field: str, inner_fields: Iterable[str]) -> bool:
    """Whether a path goes on from the field to one of these. It would find nothing if they were made one value."""
    return any((field, inner) in steps for inner in inner_fields)


def fields_in(
    parent: tuple[str, ...], wanted: Sequence[tuple[str, str]]
) -> Callable[[Any], dict[str, Any]]:
    """Finds the fields of one map, nulls perhaps among them. `wanted` has a new name for each, and its key."""
    find_parent = _lookup(parent)
    keys = Counter(key for _, key in wanted)
    own_names = {name for name, key in wanted if name == key and keys[key] == 1}

    def find(record: Any) -> dict[str, Any]:
        fields = find_parent(record)
        if not isinstance(fields, dict):
            return {}
        if own_names.issuperset(fields):
            return fields.copy()
        return {name: value for name, key in wanted if (value := fields.get(key)) is not None}

    return find


def path_of(keys: Sequence[str]) -> str:
    return ".".join(
        key if key.isascii() and key.isidentifier() else orjson.dumps(key).decode() for key in keys
    )


def _parsed(text: str) -> Any:
    if len(text) > LONGEST_PATH:
        raise MappingError(
            f"the path {quoted(text)} is over {LONGEST_PATH:,} characters. Shorten it"
        )
    standard = ".".join(f'"{key}"' for key in text.split(".")) if _DOTTED.fullmatch(text) else text
    try:
        with warnings.catch_warnings(action="ignore"):
            return jmespath.compile(standard)
    except (JMESPathError, ValueError, RecursionError) as error:
        at = getattr(error, "lex_position", getattr(error, "lexer_position", None))
        raise MappingError(
            f"{quoted(text)} is not a JMESPath{'' if at is None else f', at character {at + 1}'}. Write it like "
            "asset.site, checks[0].code or status == 'open', with numbers in backticks "
            "and double quotes around a name that has spaces"
        ) from None


def _parts(tree: _Tree) -> Iterator[_Tree]:
    """In the order in which they are written."""
    waiting = [tree]
    while waiting:
        yield (part := waiting.pop())
        waiting.extend(child for child in reversed(part["children"]) if isinstance(child, dict))


def _check_functions(tree: _Tree, text: str) -> None:
    for name in (part["value"] for part in _parts(tree) if part["type"] == "function_expression"):
        if name not in _FUNCTIONS:
            raise MappingError(
                f"{quoted(text)} has no function {quoted(name)}. {suggestion(name, _FUNCTIONS)}"
            )


def _check_comparisons(tree: _Tree, text: str) -> None:
    """`kind != drill` and `done == true` are valid, but compare with a field that no record has."""
    for right in (part["children"][1] for part in _parts(tree) if part["type"] == "comparator"):
        if right["type"] == "field":
            name = right["value"]
            literal = f"`{name}`" if name in ("true", "false", "null") else f"'{name}'"
            raise MappingError(
                f"{quoted(text)} compares with a field named {quoted(name)}. "
                f"Write {literal} for that value, or @.{path_of([name])} for the field"
            )


def _keys(tree: _Tree) -> tuple[str, ...]:
    steps = tree["children"] if tree["type"] == "subexpression" else [tree]
    return (
        tuple(step["value"] for step in steps)
        if all(step["type"] == "field" for step in steps)
        else ()
    )


def _lookup(keys: tuple[str, ...]) -> Lookup:
    def find(record: Any) -> Any:
        try:
            for key in keys:
                record = record.get(key)
        except AttributeError:
            return None
        return record

    return find


def _comparison(tree: _Tree) -> Lookup | None:
    """A lookup for `a.b == 'text'` or `a.b != 'text'`."""
    if tree["type"] != "comparator" or tree["value"] not in ("eq", "ne"):
        return None
    left, right = tree["children"]
    keys = _keys(left)
    if not keys or right["type"] != "literal" or type(text := right["value"]) is not str:
        return None
    find = _lookup(keys)
    wanted = tree["value"] == "eq"
    return lambda record: (find(record) == text) is wanted
