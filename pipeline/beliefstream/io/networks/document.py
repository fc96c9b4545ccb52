"""Parses YAML or JSON into maps, lists and text, and keeps the line numbers for messages.

No scalar is typed: `no` and `1.0` stay as they are written, since either may be a state's name.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from beliefstream.common.errors import NetworkError, quoted

MAX_DEPTH = 20
# An alias repeats a value at no cost in the file, so a few lines could otherwise stand for
# billions.
MAX_ALIASED_VALUES = 1_000_000

_JSON_LANDMARK = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}:\n]')
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Map(dict[str, Any]):
    """A dict that knows the line on which it starts, and the line of each of its keys."""

    line: int | None = None
    key_lines: dict[str, int] | None = None

    def line_of(self, key: str) -> int | None:
        """The line of a key, or that on which the map starts if it lacks the key."""
        return (self.key_lines or {}).get(key, self.line)

    def add(self, key: str, value: Any, line: int) -> None:
        """Add an entry that stands on `line`. A key that stands twice is an error."""
        if key in self:
            raise NetworkError(f"line {line}: the key {quoted(key)} stands twice. Remove one")
        self[key] = value
        if line != self.line:  # most maps are rows on one line, which then need no second dict
            self.key_lines = self.key_lines or {}
            self.key_lines[key] = line


def parse_json(text: str) -> Any:
    """Parse JSON into `Map`s, lists and text, or raise `NetworkError`."""
    places = _object_lines(text)

    def build(pairs: list[tuple[str, Any]]) -> Map:
        result = Map()
        result.line, *lines = next(places)
        for (key, value), line in zip(pairs, lines, strict=True):
            if isinstance(value, list):
                result.add(key, [_as_text(item) for item in value], line)
            else:
                result.add(key, _as_text(value), line)
        return result

    try:
        document = json.loads(
            text, parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=build
        )
    except json.JSONDecodeError as error:
        raise NetworkError(
            f"line {error.lineno}: not valid JSON: {error.msg}. Correct the syntax there"
        ) from None
    except RecursionError:
        raise NetworkError(
            "the JSON is nested too deeply to be a network. Check the path"
        ) from None
    return document


def _as_text(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, bool) else value


def _object_lines(text: str) -> Iterator[list[int]]:
    """For each object, in the order in which they close: its line, and those of its keys."""
    line = 1
    unclosed = list[list[int]]()
    for match in _JSON_LANDMARK.finditer(text):
        if match[0] == "\n":
            line += 1
        elif match[0] == "{":
            unclosed.append([line])
        elif match[0] == ":":
            unclosed[-1].append(line)
        elif match[0] == "}":
            yield unclosed.pop()


def parse_yaml(text: str, *, refuses_tags: bool = False) -> Any:
    """Parse YAML into `Map`s, lists and text, or raise `NetworkError`.

    Tags are ignored, which silently drops the start of a value like `!closed`. With `refuses_tags`,
    a tag is an error instead.
    """
    try:
        events = yaml.parse(text, Loader=_Loader)
        return _YamlBuilder(map(_untagged, events) if refuses_tags else events).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise NetworkError(
            f"line {line}: not valid YAML: {error.problem}. "
            "Check the brackets and the indentation there, which takes only plain spaces, "
            "and put text with punctuation in quotes"
        ) from None
    except yaml.YAMLError:
        raise NetworkError(
            "it holds control characters, so it is not a YAML file. Check the path"
        ) from None


def _untagged(event: Any) -> Any:
    tag = getattr(event, "tag", None)
    if tag and tag.startswith("!"):
        line = event.start_mark.line + 1
        raise NetworkError(
            f"line {line}: YAML takes {quoted(tag)} for a tag. "
            "Put a value that starts with ! in quotes"
        )
    return event


class _YamlBuilder:
    """Builds a document from the parser's events.

    PyYAML's own composer will not do, since it has no limits and hides repeated keys.
    """

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        # For each anchor: its value, and how many values that holds in all.
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._value_count = 0
        self._aliased_count = 0
        self._last_line = 1

    def document(self) -> Any:
        documents = []
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                document = self._build(next(self._events), depth=0)
                if document is not None:
                    documents.append(document)
        if len(documents) > 1:
            raise NetworkError(
                "it holds several YAML documents. Keep each network in a file of its own"
            )
        return documents[0] if documents else None

    def _build(self, event: Any, depth: int) -> Any:
        line = self._last_line = event.start_mark.line + 1
        if depth > MAX_DEPTH:
            raise NetworkError(
                f"line {line}: nested more than {MAX_DEPTH} deep. Check the brackets"
            )
        if isinstance(event, yaml.AliasEvent):
            return self._resolve_alias(str(event.anchor), line)
        values_before = self._value_count
        self._value_count += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            is_null = not event.value and not event.style  # nothing at all, not even quotes
            value = None if is_null else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = list(self._children(depth))
        else:
            value = self._map(line, depth)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._value_count - values_before)
        return value

    def _children(self, depth: int) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._build(event, depth + 1)

    def _map(self, line: int, depth: int) -> Map:
        result = Map()
        result.line = line
        children = self._children(depth)
        for key in children:
            if not isinstance(key, str):
                raise NetworkError(f"line {line}: a key must be text. Put it in quotes")
            key_line = self._last_line
            result.add(key, next(children), key_line)
        return result

    def _resolve_alias(self, anchor: str, line: int) -> Any:
        if anchor not in self._anchors:
            raise NetworkError(
                f"line {line}: nothing above is marked &{anchor}. Put text with * in quotes"
            )
        value, size = self._anchors[anchor]
        self._value_count += size
        self._aliased_count += size
        if self._aliased_count > MAX_ALIASED_VALUES:
            raise NetworkError(
                f"line {line}: aliases repeat over {MAX_ALIASED_VALUES:,} values. Use fewer"
            )
        return value
