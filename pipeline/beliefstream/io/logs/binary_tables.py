"""Case logs in Parquet and in Excel's .xlsx.

Their libraries are extras, and are imported only here.
"""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from tempfile import TemporaryFile
from typing import IO, Any

from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    listing,
    quoted,
    suggestion,
)
from beliefstream.common.files import Source
from beliefstream.common.options import format_size
from beliefstream.io.logs.arrow import arrow_columns
from beliefstream.io.logs.arrow_values import python_values
from beliefstream.io.logs.cells import ROWS_PER_BATCH, cell_of
from beliefstream.io.logs.coded_columns import rows_per_chunk, table_of
from beliefstream.io.logs.header import (
    TOP_ROWS,
    Cells,
    decimal_mark,
    find_header,
    is_blank,
    split_header,
)
from beliefstream.io.logs.log_entry import LogOptions, Table, Vocabulary

MAX_UNPACKED_SIZE = 2**30
_ROWS_OF_A_SHEET = 2**20


def read_parquet(source: Source, path: str) -> Table:
    batches = _parquet_columns(source, path)
    return table_of(next(batches), batches)


def _parquet_columns(source: Source, path: str) -> Iterator[Any]:
    """The names of the columns, and then batches of them."""
    from pyarrow import parquet

    with _seekable(source, path) as data, _reading(path, "Parquet"):
        file = parquet.ParquetFile(data)
        # Text is stored as a dictionary, and need not be spelled out for each row.
        texts = [
            field.name
            for field in file.schema_arrow
            if str(field.type) in ("string", "large_string")
        ]
        file = parquet.ParquetFile(
            data, metadata=file.metadata, read_dictionary=texts, pre_buffer=False
        )
        size = rows_per_chunk(len(file.schema_arrow))
        header, batches = arrow_columns(
            file.schema_arrow, file.iter_batches(size, use_threads=False)
        )
        yield header
        yield from batches


def read_parquet_records(source: Source, path: str) -> Iterator[tuple[int, bytes]]:
    """Each row as JSON, with its structs and lists whole."""
    from pyarrow import parquet

    from beliefstream.io.mappings.plain import as_json

    with _seekable(source, path) as data, _reading(path, "Parquet"):
        file = parquet.ParquetFile(data, pre_buffer=False)  # or it would keep all that it has read
        has_short_floats = any(column.physical_type == "FLOAT" for column in file.schema)
        rows = (
            row
            for batch in file.iter_batches(ROWS_PER_BATCH, use_threads=False)
            for row in _records(batch)
        )
        yield from enumerate((as_json(row, has_short_floats) for row in rows), start=1)


def _records(batch: Any) -> Iterator[dict[str, Any]]:
    names = batch.schema.names
    columns = map(python_values, batch.columns, names)
    return (dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True))


def read_xlsx(
    source: Source, vocabulary: Vocabulary | None, path: str, options: LogOptions
) -> Table:
    rows = _sheet_rows(source, vocabulary, path, options)
    top = list(islice(rows, TOP_ROWS))
    width = max((len(cells) for _, cells in top), default=0)
    padded = ((number, cells + [""] * (width - len(cells))) for number, cells in chain(top, rows))
    top = list(islice(padded, TOP_ROWS))
    _, index = find_header({"": [cells for _, cells in top]}, vocabulary, path, options.columns)
    return Table(
        *split_header(chain(top, padded), index, options.columns),
        decimal_mark([it for _, it in top]),
    )


def _sheet_rows(
    source: Source, vocabulary: Vocabulary | None, path: str, options: LogOptions
) -> Iterator[tuple[int, Cells]]:
    try:
        import openpyxl
    except ImportError:
        raise BeliefstreamError(
            f"{path}: reading it needs openpyxl. Install the extra: pip install 'beliefstream[xlsx]'"
        ) from None
    # It warns of styles and other parts that are not read.
    warnings.filterwarnings("ignore", module="openpyxl")
    with _seekable(source, path) as data, _reading(path, ".xlsx"):
        with zipfile.ZipFile(data) as archive:
            _require_bounded(sum(member.file_size for member in archive.infolist()), path)
        book = openpyxl.load_workbook(data, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.sheet is not None and options.sheet not in sheets:
            raise BeliefstreamError(
                f"{path}: no sheet {quoted(options.sheet)}. {suggestion(options.sheet, sheets)}"
            )
        yield from _cells_of(
            sheets[options.sheet or _choose_sheet(sheets, vocabulary, path, options)]
        )


def _choose_sheet(
    sheets: dict[str, Any], vocabulary: Vocabulary | None, path: str, options: LogOptions
) -> str:
    """The first sheet with a header and a case. Without the nodes to go by, the widest."""
    widths = {}
    for name, sheet in sheets.items():
        top = [cells for _, cells in islice(_cells_of(sheet), TOP_ROWS)]
        with suppress(BeliefstreamError):
            _, index = find_header({"": top}, vocabulary, path, options.columns)
            widths[name] = len(top[index]) * (len(top) > index + 1)
    usable = [name for name, width in widths.items() if width] or list(sheets)[:1]
    chosen = usable[0] if vocabulary else max(usable, key=lambda name: widths.get(name, 0))
    others = [name for name in usable if name != chosen]
    if others:
        message = f"{path}: reading the sheet {quoted(chosen)}, and not {listing(others)}. Choose with --sheet"
        warnings.warn(message, BeliefstreamWarning, stacklevel=2)
    return chosen


def _cells_of(sheet: Any) -> Iterator[tuple[int, Cells]]:
    sheet.reset_dimensions()  # some programs state a size that is too small
    for number, values in enumerate(
        islice(sheet.iter_rows(values_only=True), _ROWS_OF_A_SHEET), start=1
    ):
        cells = list(map(cell_of, values))
        if not is_blank(cells):
            while not cells[-1]:
                cells.pop()
            yield number, cells


@contextmanager
def _seekable(source: Source, path: str) -> Iterator[IO[bytes]]:
    """Both formats have their index at the end, so what comes from a pipe or from gzip is
    stored first.
    """
    if source.size is not None and source.data is source.raw:
        yield source.data
        return
    with TemporaryFile() as copy:
        while chunk := source.data.read(2**20):
            _require_bounded(copy.tell() + len(chunk), path)
            copy.write(chunk)
        yield copy


def _require_bounded(size: int, path: str) -> None:
    if size > MAX_UNPACKED_SIZE:
        raise BeliefstreamError(
            f"{path}: it unpacks to more than the limit of {format_size(MAX_UNPACKED_SIZE)}. Save it as CSV"
        )


@contextmanager
def _reading(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (BeliefstreamError, BeliefstreamWarning, MemoryError):
        raise
    except Exception as error:  # a damaged file makes these libraries raise nearly anything
        raise BeliefstreamError(
            f"{path}: not a valid {kind} file ({quoted(str(error))}). Save it again, or as CSV"
        ) from None
