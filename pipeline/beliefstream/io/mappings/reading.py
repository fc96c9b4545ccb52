"""Reads mapping files into streams, and words what is wrong with a file."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from pydantic import BaseModel, ValidationError

from beliefstream.common.errors import NetworkError, quoted, suggestion
from beliefstream.common.files import FilePath, extension, read_text
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import MappingError
from beliefstream.io.mappings.schema import (
    VERSION,
    ListedEntry,
    MappingFile,
    StreamEntry,
    TimeEntry,
    ValueEntry,
)
from beliefstream.io.mappings.streams import Stream
from beliefstream.io.networks.document import Map, parse_json, parse_yaml

MAX_MAPPING_BYTES = 2**20

# Pydantic's types of error, in users' words.
_EXPECTED = {
    "dict_type": "a map, like {key: value}",
    "model_type": "a map, like {key: value}",
    "list_type": "a list, like [a, b]",
    "string_type": "one name or path",
    "string_too_short": "a name or a path",
}


def read_mappings(paths: Iterable[FilePath]) -> list[Stream]:
    """The streams of all the files, in their order."""
    return [
        stream
        for path in paths
        for stream in parse_mapping(read_text(path, MAX_MAPPING_BYTES), str(path))
    ]


def mapper_for_log(paths: Iterable[FilePath], model: str | None) -> Mapper:
    """Make the mapper for a log that is read into one model.

    A mapping that is all about one model serves a network of any name, such as an edited copy.
    Otherwise only the streams and records for `model` count.
    """
    mapper = Mapper(read_mappings(paths))
    named = list(dict.fromkeys(stream.model for stream in mapper.streams))
    if model is None or (len(named) == 1 and named[0] is not None):
        return mapper
    if model not in named and None not in named:
        place = mapper.streams[0].place("model")
        known = [name for name in named if name]
        raise MappingError(
            f"{place}: no stream is for the model {quoted(model)}. {suggestion(model, known)}"
        )
    return mapper.only_for(model)


def parse_mapping(text: str, source: str = "the mapping") -> list[Stream]:
    """Make the streams that a mapping file's text describes, or raise `MappingError`.

    `source` names the file in messages. The text is YAML, unless that name ends in .json.
    """
    document = _parse_document(text, source)
    try:
        file = MappingFile.model_validate({**document, "version": VERSION})
    except ValidationError as error:
        raise MappingError(_describe_problem(source, document, error)) from None

    def place(number: int, *keys: str) -> str:
        """Where a stream's key stands: in its own entry, or at the top if it is inherited."""
        if file.streams:
            is_inherited = (
                keys[0] in document and keys[0] not in file.streams[number].model_fields_set
            )
            if not is_inherited:
                return _place(source, document, ["streams", number, *keys])
        return _place(source, document, keys)

    # Each entry under `streams` inherits the keys at the top. With none, the top is the one stream.
    entries = []
    for entry in file.streams:
        own_keys = {key: getattr(entry, key) for key in entry.model_fields_set}
        entries.append(file.model_copy(update=own_keys))
    return [Stream(entry, partial(place, number)) for number, entry in enumerate(entries or [file])]


def _parse_document(text: str, source: str) -> dict[str, Any]:
    """Parse the text with the parsers of network files, and check its version."""
    is_json = extension(source) == ".json"
    try:
        document = parse_json(text) if is_json else parse_yaml(text, refuses_tags=True)
    except NetworkError as error:
        raise MappingError(f"{source}: {str(error).replace('network', 'mapping')}") from None
    if not isinstance(document, dict):
        raise MappingError(
            f"{source}: this is not a mapping, which is a map with `evidence`. Check the path"
        )
    if document.get("version", str(VERSION)) not in (str(VERSION), f"{VERSION}.0"):
        raise MappingError(
            f"{_place(source, document, ['version'])}: the file has version "
            f"{quoted(document['version'])}, and this release reads versions up to {VERSION}. "
            "Upgrade beliefstream, or correct the number"
        )
    return document


def _place(source: str, document: Any, keys: Sequence[str | int]) -> str:
    """The start of a message about a key, like `visits.yaml: line 7: 'evidence.fever'`."""
    line = None
    for key in keys:
        if isinstance(document, Map):
            line = document.line_of(str(key))
            document = document.get(str(key))
        elif isinstance(document, list) and isinstance(key, int):
            document = document[key]
    names = ".".join(key for key in keys if isinstance(key, str) and key != "streams") or "streams"
    line_prefix = f"line {line}: " if line else ""
    return f"{source}: {line_prefix}{quoted(names)}"


def _describe_problem(source: str, document: Any, error: ValidationError) -> str:
    """Turn pydantic's report into one message, with the place and a remedy."""
    # A misspelt key is also a missing one, and its spelling is the better hint.
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    keys = [key for key in problem["loc"] if key not in ("<text>", "<map>", "<list>", "<one>")]
    place = _place(source, document, keys)
    if problem["type"] == "extra_forbidden":
        known = [field.alias or name for name, field in _entry_at(keys[:-1]).model_fields.items()]
        return f"{place}: unknown key. {suggestion(keys[-1], known)}"
    if problem["type"] == "missing":
        return f"{place}: this key is missing. Add it"
    found = "empty" if problem["input"] is None else quoted(problem["input"])
    expected = _EXPECTED.get(problem["type"], problem["msg"].removeprefix("Input should be "))
    return f"{place}: it is {found}. Expected {expected}"


def _entry_at(keys: Sequence[str | int]) -> type[BaseModel]:
    """The kind of entry that these keys lead to."""
    if not keys:
        return MappingFile
    within_stream = keys[2:] if keys[0] == "streams" else keys
    if not within_stream:
        return StreamEntry
    entries: dict[str | int, type[BaseModel]] = {"time": TimeEntry, "listed": ListedEntry}
    return entries.get(within_stream[0], ValueEntry)
