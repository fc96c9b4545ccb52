"""Writes a table of results as CSV, JSON Lines or Parquet, a batch at a time."""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import orjson

from beliefstream.case_logs.delimited import _defused
from beliefstream.errors import BeliefstreamError
from beliefstream.files import FilePath, extension, replacing

JSON_LINES = (".jsonl", ".ndjson", ".json")

WriteRows = Callable[[Sequence[Sequence[Any]]], None]


@contextmanager
def table_writer(path: FilePath, columns: Mapping[str, type]) -> Iterator[WriteRows]:
    """`columns` are of `str`, `int` or `float`. The file takes the place of `path` only once it is whole."""
    with replacing(path) as file:
        if extension(path) == ".parquet":
            with _parquet(path, file.buffer, columns) as write:
                yield write
        elif extension(path) in JSON_LINES:
            yield lambda rows: file.writelines(
                orjson.dumps(dict(zip(columns, row, strict=True))).decode() + "\n" for row in rows
            )
        else:
            writer = csv.writer(file, delimiter="\t" if extension(path) == ".tsv" else ",", lineterminator="\n")
            writer.writerow(map(_defused, columns))
            yield lambda rows: writer.writerows([_defused(it) if type(it) is str else it for it in row] for row in rows)


@contextmanager
def _parquet(path: FilePath, stream: Any, columns: Mapping[str, type]) -> Iterator[WriteRows]:
    try:
        import pyarrow
        from pyarrow.parquet import ParquetWriter
    except ImportError:
        raise BeliefstreamError(f"{path}: Parquet needs an extra. Run: pip install 'beliefstream[parquet]'") from None
    types = {str: pyarrow.string(), int: pyarrow.int64(), float: pyarrow.float64()}
    schema = pyarrow.schema([(name, types[kind]) for name, kind in columns.items()])

    def write(rows: Sequence[Sequence[Any]]) -> None:
        cells = zip(zip(*rows, strict=True), columns.values(), strict=False)
        if arrays := [[None if it is None else kind(it) for it in column] for column, kind in cells]:
            writer.write_table(pyarrow.table(arrays, schema=schema))

    with ParquetWriter(stream, schema) as writer:
        yield write
