"""Parses YAML or JSON into maps, lists and text. Nothing is typed: `no` and `1.0` stay as written."""

import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from beliefstream.common.errors import NetworkError, quoted

MAX_DEPTH = 20
# An alias repeats a value at no cost in the file, so a few lines could otherwise stand for billions.
MAX_ALIASED_VALUES = 1_000_000

_JSON_LANDMARK = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}:\n]')
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Map(dict[str, Any]):
    """Knows the line on which it starts, and those of the keys that stand further down."""

    line: int | None = None
    key_lines: dict[str, int] | None = None

    def line_of(self, key: str) -> int | None:
        return (self.key_lines or {}).get(key, self.line)

    def add(self, key: str, value: Any, line: int) -> None:
        if key in self:
            raise NetworkError(f"line {line}: the key {quoted(key)} stands twice. Remove one")
        self[key] = value
        if line != self.line:
            self.key_lines = self.key_lines or {}
            self.key_lines[key] = line


def parse_json(text: str) -> Any:
    places = _object_lines(text)

    def build(pairs: list[tuple[str, Any]]) -> Map:
        result = Map()
        result.line, *lines = next(places)
        for (key, value), line in zip(pairs, lines, strict=True):
            result.add(
                key,
                [_as_text(item) for item in value] if isinstance(value, list) else _as_text(value),
                line,
            )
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
    """Tags are passed over, which would drop the start of a value like `!closed`."""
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
            f"line {line}: YAML takes {quoted(tag)} for a tag. Put a value that starts with ! in quotes"
        )
    return event


class _YamlBuilder:
    """Builds from the parser's events, as the library's own composer has no limits and hides repeated keys."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._aliased = 0
        self._last_line = 1

    def document(self) -> Any:
        starts = (event for event in self._events if isinstance(event, yaml.DocumentStartEvent))
        documents = [self._build(next(self._events), 0) for _ in starts]
        documents = [document for document in documents if document is not None]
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
            return self._repeat(str(event.anchor), line)
        values_before = self._values
        self._values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.value or event.style else None
        elif isinstance(event, yaml.SequenceStartEvent):
            value = list(self._children(depth))
        else:
            value = self._map(line, depth)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - values_before)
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

    def _repeat(self, anchor: str, line: int) -> Any:
        if anchor not in self._anchors:
            raise NetworkError(
                f"line {line}: nothing above is marked &{anchor}. Put text with * in quotes"
            )
        value, size = self._anchors[anchor]
        self._values += size
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            raise NetworkError(
                f"line {line}: aliases repeat over {MAX_ALIASED_VALUES:,} values. Use fewer"
            )
        return value
