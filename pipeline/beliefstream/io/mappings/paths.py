"""Paths into a record, in JMESPath.

The commonest kinds, `a.b` and `a.b == 'text'`, become plain lookups, which are many times quicker
than the library's search.
"""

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

# JMESPath wants quotes around a name with a hyphen or an accent. A dotted path can mean nothing
# else without them, so we add them.
_DOTTED = re.compile(r"\w[\w-]*(?:\.\w[\w-]*)*")
_FUNCTIONS: dict[str, Any] = Functions.FUNCTION_TABLE

#: Takes a record and gives what it has at some place, or None.
Lookup = Callable[[Any], Any]
#: Pairs of fields that follow each other in some path, as `day` and `year` do in `visit.day.year`.
Steps = frozenset[tuple[str, str]]
# A part of the syntax tree that jmespath parses a path into.
_Tree = dict[str, Any]


class Path:
    """A checked and compiled path. Making one of invalid text raises `MappingError`.

    Attributes
    ----------
    find
        Gives what a record has at the path, or None if it has nothing.
    keys
        The fields of a path like `a.b.c`, which does nothing but name them. Otherwise it is empty.
    names
        All the fields that the path mentions.
    steps
        The pairs of those that follow each other.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._expression = _compiled(text)
        tree: _Tree = self._expression.parsed
        _check_functions(tree, text)
        _check_comparisons(tree, text)
        self.keys = _plain_keys(tree)
        fields = [part["value"] for part in _parts(tree, "field")]
        self.names = set(fields)
        self.steps: Steps = frozenset(pairwise(fields))
        self.find: Lookup
        if self.keys:
            self.find = _lookup(self.keys)
        else:
            self.find = _text_comparison(tree) or self._search

    def is_in(self, record: Any) -> bool:
        """Whether the record has the field, even if its value is null."""
        if not self.keys:
            return self.find(record) is not None
        parent = _lookup(self.keys[:-1])(record)
        return isinstance(parent, dict) and self.keys[-1] in parent

    def error(self, cause: str) -> RecordError:
        """Make the error for a record that is at fault at this path."""
        return RecordError(f"path {quoted(self.text)}: {cause}", path=self.text)

    def _search(self, record: Any) -> Any:
        try:
            found = self._expression.search(record)
            # Functions can give what JSON cannot hold, such as NaN. The round trip settles that.
            return found if type(found) is bool else orjson.loads(orjson.dumps(found))
        except (ValueError, TypeError, ArithmeticError, RecursionError) as error:
            raise self.error(
                f"it does not fit the record: {str(error)[:200]}. Correct either"
            ) from None


def is_true(value: Any) -> bool:
    """Whether a value counts as true in a `where`.

    The rules are JMESPath's, in which 0 is true. But the text `false` is false, as a table has no
    other way to say it.
    """
    if type(value) is str and truth_in(value) is False:
        return False
    return bool(value) or type(value) in (int, float)


def leads_into(steps: Steps, field: str, inner_fields: Iterable[str]) -> bool:
    """Whether some path goes on from `field` to one of its `inner_fields`.

    A decoder must then keep those fields, and not merge them into one value such as a date.
    """
    return any((field, inner) in steps for inner in inner_fields)


def fields_in(
    parent: tuple[str, ...], wanted: Sequence[tuple[str, str]]
) -> Callable[[Any], dict[str, Any]]:
    """Make a function that takes several fields from the map at `parent` in a record.

    `wanted` holds pairs of a name in the result and a key in the map. The result may hold nulls.
    """
    find_parent = _lookup(parent)
    uses_of_key = Counter(key for _, key in wanted)
    unrenamed = {name for name, key in wanted if name == key and uses_of_key[key] == 1}

    def find(record: Any) -> dict[str, Any]:
        fields = find_parent(record)
        if not isinstance(fields, dict):
            return {}
        if unrenamed.issuperset(fields):  # the map is the result already, and a copy is quicker
            return fields.copy()
        found = {}
        for name, key in wanted:
            value = fields.get(key)
            if value is not None:
                found[name] = value
        return found

    return find


def path_of(keys: Sequence[str]) -> str:
    """Write the path that follows these keys, with quotes where they are needed."""
    return ".".join(
        key if key.isascii() and key.isidentifier() else orjson.dumps(key).decode() for key in keys
    )


def _compiled(text: str) -> Any:
    if len(text) > LONGEST_PATH:
        raise MappingError(
            f"the path {quoted(text)} is over {LONGEST_PATH:,} characters. Shorten it"
        )
    standard = ".".join(f'"{key}"' for key in text.split(".")) if _DOTTED.fullmatch(text) else text
    try:
        with warnings.catch_warnings(action="ignore"):
            return jmespath.compile(standard)
    except (JMESPathError, ValueError, RecursionError) as error:
        position = getattr(error, "lex_position", getattr(error, "lexer_position", None))
        where = "" if position is None else f", at character {position + 1}"
        raise MappingError(
            f"{quoted(text)} is not a JMESPath{where}. Write it like "
            "asset.site, checks[0].code or status == 'open', with numbers in backticks "
            "and double quotes around a name that has spaces"
        ) from None


def _parts(tree: _Tree, kind: str) -> Iterator[_Tree]:
    """The parts of one kind, at any depth, in the order in which they are written."""
    waiting = [tree]
    while waiting:
        part = waiting.pop()
        if part["type"] == kind:
            yield part
        waiting.extend(child for child in reversed(part["children"]) if isinstance(child, dict))


def _check_functions(tree: _Tree, text: str) -> None:
    for call in _parts(tree, "function_expression"):
        name = call["value"]
        if name not in _FUNCTIONS:
            raise MappingError(
                f"{quoted(text)} has no function {quoted(name)}. {suggestion(name, _FUNCTIONS)}"
            )


def _check_comparisons(tree: _Tree, text: str) -> None:
    """Refuse `kind != drill` or `done == true`.

    They are valid JMESPath, but compare with a field that no record has, and not with a value.
    """
    for comparison in _parts(tree, "comparator"):
        right = comparison["children"][1]
        if right["type"] == "field":
            name = right["value"]
            literal = f"`{name}`" if name in ("true", "false", "null") else f"'{name}'"
            raise MappingError(
                f"{quoted(text)} compares with a field named {quoted(name)}. "
                f"Write {literal} for that value, or @.{path_of([name])} for the field"
            )


def _plain_keys(tree: _Tree) -> tuple[str, ...]:
    steps = tree["children"] if tree["type"] == "subexpression" else [tree]
    if all(step["type"] == "field" for step in steps):
        return tuple(step["value"] for step in steps)
    return ()


def _lookup(keys: tuple[str, ...]) -> Lookup:
    def find(record: Any) -> Any:
        try:
            for key in keys:
                record = record.get(key)
        except AttributeError:
            return None
        return record

    return find


def _text_comparison(tree: _Tree) -> Lookup | None:
    """A lookup for `a.b == 'text'` or `a.b != 'text'`, or None for any other path."""
    if tree["type"] != "comparator" or tree["value"] not in ("eq", "ne"):
        return None
    left, right = tree["children"]
    keys = _plain_keys(left)
    if not keys or right["type"] != "literal" or type(right["value"]) is not str:
        return None
    find = _lookup(keys)
    text = right["value"]
    if tree["value"] == "eq":
        return lambda record: find(record) == text
    return lambda record: find(record) != text
