"""Writes a table of results as CSV, JSON Lines or Parquet, a batch at a time."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import orjson

from beliefstream.case_logs.delimited import _defused
from beliefstream.errors import BeliefstreamError
from beliefstream.files import FilePath, extension, replacing

JSON_LINES = (".jsonl", ".ndjson", ".json")
_NEEDS_QUOTES = re.compile(r'["\r\n]')

#: Takes some rows, column by column. A column of floats is an array.
WriteColumns = Callable[[Sequence[Any]], object]


@contextmanager
def table_writer(path: FilePath, columns: Mapping[str, type]) -> Iterator[WriteColumns]:
    """`columns` are of `str`, `int` or `float`. The file takes the place of `path` only once it is whole."""
    with replacing(path) as file:
        if extension(path) == ".parquet":
            with _parquet(path, file.buffer, columns) as write:
                yield write
            return
        if extension(path) in JSON_LINES:
            spelled: Callable[[Any], str] = _as_json
            groups = [(kind, [at]) for at, kind in enumerate(columns.values())]
            before = [f"{',' if at else '{'}{_as_json(name)}:" for at, name in enumerate(columns)]
            delimiter, end = ",", "}\n"
        else:
            delimiter, kinds = "\t" if extension(path) == ".tsv" else ",", list(columns.values())
            # Floats that stand side by side are written in one go.
            runs = groupby(range(len(kinds)), lambda at: kinds[at] is float or -at - 1)
            groups = [(kinds[places[0]], places) for places in (list(run) for _, run in runs)]
            spelled, before, end = partial(_as_cell, delimiter), ["", *[delimiter] * (len(groups) - 1)], "\n"
            file.write(delimiter.join(map(spelled, columns)) + end)
        template = [*(part for text in before for part in (text, "")), end]

        def texts(kind: type, values: Sequence[Any]) -> Iterable[str]:
            if kind is str:
                return map({value: spelled(value) for value in set(values[0])}.__getitem__, values[0])
            if len(values) == 1:
                return _as_json(values[0] if kind is int else np.ascontiguousarray(values[0]))[1:-1].split(",")
            rows = _as_json(np.column_stack(values))[2:-2]
            return rows.replace(",", delimiter).split(f"]{delimiter}[")

        def write_text(part: Sequence[Any]) -> None:
            pieces = template * len(part[0])
            for at, (kind, places) in enumerate(groups):
                pieces[2 * at + 1 :: len(template)] = texts(kind, [part[place] for place in places])
            file.write("".join(pieces))

        yield write_text


def _as_json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _as_cell(delimiter: str, value: str | int | None) -> str:
    text = _defused(value) if isinstance(value, str) else "" if value is None else str(value)
    return '"' + text.replace('"', '""') + '"' if delimiter in text or _NEEDS_QUOTES.search(text) else text


@contextmanager
def _parquet(path: FilePath, stream: Any, columns: Mapping[str, type]) -> Iterator[WriteColumns]:
    try:
        import pyarrow
        from pyarrow.parquet import ParquetWriter
    except ImportError:
        raise BeliefstreamError(f"{path}: Parquet needs an extra. Run: pip install 'beliefstream[parquet]'") from None
    types = {str: pyarrow.string(), int: pyarrow.int64(), float: pyarrow.float64()}
    schema = pyarrow.schema([(name, types[kind]) for name, kind in columns.items()])

    def write(part: Sequence[Any]) -> None:
        cells = zip(part, columns.values(), strict=True)
        arrays = [
            [None if it is None else str(it) for it in column] if kind is str else column for column, kind in cells
        ]
        writer.write_table(pyarrow.table(arrays, schema=schema))

    with ParquetWriter(stream, schema) as writer:
        yield write
