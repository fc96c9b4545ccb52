"""Parses YAML or JSON into maps, lists and text. Nothing is typed: `no` and `1.0` stay as written."""

import json
from collections.abc import Iterator
from typing import Any

import yaml

from beliefstream.errors import NetworkError, quoted

MAX_DEPTH = 20
# An alias repeats a value at no cost in the file, so a few lines could otherwise stand for billions.
MAX_ALIASED_VALUES = 1_000_000

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Map(dict[str, Any]):
    line: int | None = None


def parse_json(text: str) -> Any:
    try:
        document = json.loads(text, parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_json_map)
    except json.JSONDecodeError as error:
        raise NetworkError(f"line {error.lineno}: not valid JSON: {error.msg}. Correct the syntax there") from None
    except RecursionError:
        raise NetworkError("the JSON is nested too deeply to be a network. Check the path") from None
    return document


def _json_map(pairs: list[tuple[str, Any]]) -> Map:
    def text(value: Any) -> Any:
        return json.dumps(value) if isinstance(value, bool) else value

    result = Map()
    for key, value in pairs:
        if key in result:
            raise NetworkError(f"the key {quoted(key)} stands twice in one object. Remove one")
        result[key] = [text(item) for item in value] if isinstance(value, list) else text(value)
    return result


def parse_yaml(text: str) -> Any:
    try:
        return _YamlBuilder(yaml.parse(text, Loader=_Loader)).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise NetworkError(
            f"line {line}: not valid YAML: {error.problem}. "
            "Check the indentation and brackets there, and put text with punctuation in quotes"
        ) from None
    except yaml.YAMLError:
        raise NetworkError("it holds control characters, so it is not a YAML file. Check the path") from None


class _YamlBuilder:
    """Builds from the parser's events, as the library's own composer has no limits and hides repeated keys."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._aliased = 0

    def document(self) -> Any:
        starts = (event for event in self._events if isinstance(event, yaml.DocumentStartEvent))
        documents = [self._build(next(self._events), 0) for _ in starts]
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            raise NetworkError("it holds several YAML documents. Keep each network in a file of its own")
        return documents[0] if documents else None

    def _build(self, event: Any, depth: int) -> Any:
        line = event.start_mark.line + 1
        if depth > MAX_DEPTH:
            raise NetworkError(f"line {line}: nested more than {MAX_DEPTH} deep. Check the brackets")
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
            if key in result:
                raise NetworkError(f"line {line}: the key {quoted(key)} stands twice. Remove one")
            result[key] = next(children)
        return result

    def _repeat(self, anchor: str, line: int) -> Any:
        if anchor not in self._anchors:
            raise NetworkError(f"line {line}: nothing above is marked &{anchor}. Put text with * in quotes")
        value, size = self._anchors[anchor]
        self._values += size
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            raise NetworkError(f"line {line}: aliases repeat over {MAX_ALIASED_VALUES:,} values. Use fewer")
        return value
