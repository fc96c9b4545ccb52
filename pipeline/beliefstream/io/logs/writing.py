"""Writes a table of results as CSV, JSON Lines or Parquet, a batch at a time."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import orjson

from beliefstream.common.files import FilePath, extension, replacing
from beliefstream.common.json_columns import SLOT, filled, json_number_columns
from beliefstream.io.logs.delimited import _defused
from beliefstream.network.model import Integers

JSON_LINES = (".jsonl", ".ndjson", ".json")
_NEEDS_QUOTES = re.compile(r'["\r\n]')

#: A column of text: some values, and which of them each row has.
Coded = tuple[Sequence[str | int | None], Integers]
#: Takes some rows, column by column. Text is `Coded`, numbers are arrays, and floats may stand side
#: by side in one.
WriteColumns = Callable[[int, Sequence[Any]], object]


@contextmanager
def table_writer(path: FilePath, columns: Mapping[str, type]) -> Iterator[WriteColumns]:
    """`columns` are of `str`, `int` or `float`.

    The file takes the place of `path` only once it is whole.
    """
    with replacing(path) as file:
        if extension(path) == ".parquet":
            with _parquet(path, file.buffer, columns) as write:
                yield write
            return
        if extension(path) in JSON_LINES:
            spelled: Callable[[Any], bytes] = orjson.dumps
            template = b"{%b}\n" % b",".join(orjson.dumps(name) + b":" + SLOT for name in columns)
        else:
            delimiter = "\t" if extension(path) == ".tsv" else ","
            spelled = partial(_as_cell, delimiter)
            template = delimiter.encode().join([SLOT] * len(columns)) + b"\n"
            file.write(delimiter.join(spelled(name).decode() for name in columns) + "\n")

        def write_text(rows: int, part: Sequence[Any]) -> None:
            cells = []
            for column in part:
                if isinstance(column, tuple):
                    values, indices = column
                    texts = list(map(spelled, values))
                    cells.append(list(map(texts.__getitem__, indices.tolist())))
                else:
                    cells += json_number_columns(column)
            file.write(b"".join(filled(template, cells)).decode())

        yield write_text


def _as_cell(delimiter: str, value: str | int | None) -> bytes:
    text = _defused(value) if isinstance(value, str) else "" if value is None else str(value)
    return (
        '"' + text.replace('"', '""') + '"'
        if delimiter in text or _NEEDS_QUOTES.search(text)
        else text
    ).encode()


@contextmanager
def _parquet(path: FilePath, stream: Any, columns: Mapping[str, type]) -> Iterator[WriteColumns]:
    import pyarrow
    from pyarrow.parquet import ParquetWriter

    types = {str: pyarrow.string(), int: pyarrow.int64(), float: pyarrow.float64()}
    schema = pyarrow.schema([(name, types[kind]) for name, kind in columns.items()])

    def write(rows: int, part: Sequence[Any]) -> None:
        arrays = []
        for column in part:
            if isinstance(column, tuple):
                texts = pyarrow.array(
                    [None if it is None else str(it) for it in column[0]], pyarrow.string()
                )
                arrays.append(texts.take(column[1]))
            else:
                arrays += list(column.reshape(rows, -1).T)
        writer.write_table(pyarrow.table(arrays, schema=schema))

    with ParquetWriter(stream, schema) as writer:
        yield write
