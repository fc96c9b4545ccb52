"""Reads mapping files."""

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
    """A mapping that is all about one model serves a network of any name, such as an edited copy."""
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
    try:
        document = (
            parse_json(text)
            if extension(source) == ".json"
            else parse_yaml(text, refuses_tags=True)
        )
    except NetworkError as error:
        raise MappingError(f"{source}: {str(error).replace('network', 'mapping')}") from None
    if not isinstance(document, dict):
        raise MappingError(
            f"{source}: this is not a mapping, which is a map with `evidence`. Check the path"
        )
    if document.get("version", str(VERSION)) not in (str(VERSION), f"{VERSION}.0"):
        raise MappingError(
            f"{_place(source, document, ['version'])}: the file has version {quoted(document['version'])}, and this "
            f"release reads versions up to {VERSION}. Upgrade beliefstream, or correct the number"
        )
    try:
        file = MappingFile.model_validate({**document, "version": VERSION})
    except ValidationError as error:
        raise MappingError(_explain(source, document, error)) from None

    def place(number: int, *keys: str) -> str:
        is_own = file.streams and (
            keys[0] in file.streams[number].model_fields_set or keys[0] not in document
        )
        return _place(source, document, ["streams", number, *keys] if is_own else keys)

    entries = [
        file.model_copy(update={key: getattr(it, key) for key in it.model_fields_set})
        for it in file.streams
    ]
    return [Stream(entry, partial(place, number)) for number, entry in enumerate(entries or [file])]


def _place(source: str, document: Any, keys: Sequence[str | int]) -> str:
    line = None
    for key in keys:
        if isinstance(document, Map):
            line = document.line_of(str(key))
            document = document.get(str(key))
        elif isinstance(document, list) and isinstance(key, int):
            document = document[key]
    names = ".".join(key for key in keys if isinstance(key, str) and key != "streams") or "streams"
    return f"{source}: {f'line {line}: ' if line else ''}{quoted(names)}"


def _explain(source: str, document: Any, error: ValidationError) -> str:
    # A misspelled key is also a missing one, and says more.
    first = min(error.errors(), key=lambda it: it["type"] != "extra_forbidden")
    keys = [key for key in first["loc"] if key not in ("<text>", "<map>", "<list>", "<one>")]
    place = _place(source, document, keys)
    if first["type"] == "extra_forbidden":
        known = [field.alias or name for name, field in _entry_at(keys[:-1]).model_fields.items()]
        return f"{place}: unknown key. {suggestion(keys[-1], known)}"
    if first["type"] == "missing":
        return f"{place}: this key is missing. Add it"
    expected = _EXPECTED.get(first["type"], first["msg"].removeprefix("Input should be "))
    return f"{place}: it is {'empty' if first['input'] is None else quoted(first['input'])}. Expected {expected}"


def _entry_at(keys: Sequence[str | int]) -> type[BaseModel]:
    if not keys:
        return MappingFile
    own = keys[2:] if keys[0] == "streams" else keys
    entries: dict[str | int, type[BaseModel]] = {"time": TimeEntry, "listed": ListedEntry}
    return entries.get(own[0], ValueEntry) if own else StreamEntry
