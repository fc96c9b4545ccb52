"""Opens users' files, however they are compressed or encoded, and replaces files without risking
them.
"""

import codecs
import gzip
import io
import os
import re
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TextIO, cast

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.options import format_size

FilePath = str | PathLike[str]
STANDARD_STREAM = "-"

_PEEKED_BYTES = 4096
_GZIP_MAGIC = b"\x1f\x8b"
# Python's "surrogateescape" keeps each byte that it cannot decode as one of these characters.
_UNDECODED = re.compile("[\ud800-\udfff]")
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Source(NamedTuple):
    """An open input file, at each stage of unpacking and decoding it.

    Attributes
    ----------
    text
        The decoded text. Bytes that are not valid UTF-8 are kept as surrogates.
    raw
        The file as it is stored. Its position tells how far reading has got.
    size
        The bytes in `raw`, or None for a pipe.
    data
        The unpacked bytes, which `text` decodes.
    start
        The beginning of the text, from which its format is told.
    damage
        The error that ended `data` early, if one did. It is kept here instead of being raised, so
        that all before it can be read. See `require_whole`.
    """

    text: TextIO
    raw: BinaryIO
    size: int | None
    data: BinaryIO
    start: str
    damage: list[Exception]

    def require_whole(self) -> None:
        """Raise the error that cut the data short, if any.

        Call it at their end, within `reading`.
        """
        if self.damage:
            raise self.damage[0]


class _GzipReader(io.RawIOBase):
    """Unpacks gzip up to any damage, which it notes in `damage` and treats as the end."""

    def __init__(self, file: gzip.GzipFile, damage: list[Exception]) -> None:
        self._file = file
        self._damage = damage

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        filled = 0
        try:
            # A plain `read` would drop what it had unpacked when it met the damage.
            while not self._damage and filled < len(buffer):
                part = self._file.read1(len(buffer) - filled)
                if not part:
                    break
                buffer[filled : filled + len(part)] = part
                filled += len(part)
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            self._damage.append(error)
        return filled


def extension(path: FilePath) -> str:
    """The lower-case extension that names the format, looking past `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


@contextmanager
def open_source(path: FilePath, encoding: str | None = None) -> Iterator[Source]:
    """Open a file, or standard input for `-`, and unpack it if it is gzipped.

    `encoding` applies to a file whose first bytes do not tell their own. The default is UTF-8.
    """
    with ExitStack() as stack, reading(path):
        from_stdin = str(path) == STANDARD_STREAM
        file = sys.stdin.buffer if from_stdin else stack.enter_context(Path(path).open("rb"))
        raw = cast(io.BufferedReader, file)
        data: io.BufferedReader[Any] = raw
        damage: list[Exception] = []
        if raw.peek(2)[:2] == _GZIP_MAGIC:
            packed = stack.enter_context(gzip.GzipFile(fileobj=raw))
            data = io.BufferedReader(_GzipReader(packed, damage))
        start = data.peek(_PEEKED_BYTES)[:_PEEKED_BYTES]
        encoding = _detected_encoding(start[:4]) or encoding or "utf-8-sig"
        errors = "strict" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
        try:
            text = io.TextIOWrapper(data, encoding=encoding, errors=errors, newline="")
        except LookupError:
            raise BeliefstreamError(
                f"unknown encoding {quoted(encoding)}. Give one like cp1252 or shift_jis"
            ) from None
        beginning = start.decode(encoding, "replace")
        size = os.fstat(raw.fileno()).st_size if not from_stdin and raw.seekable() else None
        # The files stay open, but the caller's own errors must not pass through `reading`.
        opened = stack.pop_all()
    with opened:
        yield Source(text, raw, size, data, beginning, damage)


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Turn a failure to read into an error for users."""
    try:
        yield
    except (gzip.BadGzipFile, zlib.error, EOFError, UnicodeError) as error:
        raise BeliefstreamError(
            f"{path}: the file is damaged or cut short ({error}). Copy it again"
        ) from None
    except OSError as error:
        raise BeliefstreamError(
            f"{path}: cannot read it: {error.strerror}. Check the path"
        ) from None


def stem(path: FilePath) -> str:
    """The file's name without its extension, and without `.gz`."""
    return Path(re.sub(r"(?i)\.gz$", "", Path(path).name)).stem


def is_unicode(text: str) -> bool:
    """False for text in which bytes could not be decoded."""
    return text.isascii() or not _UNDECODED.search(text)


def as_windows_text(text: str) -> str:
    """Decode the text again as Windows-1252, if some of its bytes were not valid UTF-8."""
    if is_unicode(text):
        return text
    return text.encode(errors="surrogateescape").decode("cp1252", "replace")


def read_text(path: FilePath, limit: int) -> str:
    """Read a whole file of at most `limit` characters, which must be valid Unicode."""
    return require_unicode(read_undecided_text(path, limit), path)


def read_secret(path: FilePath) -> str:
    """Read a file that holds one password or token, without the line end that editors add."""
    return read_text(path, 2**16).rstrip("\r\n")


def read_undecided_text(path: FilePath, limit: int) -> str:
    """Read a whole file as `read_text` does, but keep bytes that are not UTF-8 as surrogates."""
    with open_source(path) as source, reading(path):
        text = source.text.read(limit + 1)
        source.require_whole()
    if len(text) > limit:
        raise BeliefstreamError(
            f"{path}: it holds more than the limit of {format_size(limit)}. Check the path"
        )
    return text


def require_unicode(text: str, path: FilePath) -> str:
    """Return the text, or raise an error that names its first line that could not be decoded."""
    undecoded = None if text.isascii() else _UNDECODED.search(text)
    if undecoded:
        line = text.count("\n", 0, undecoded.start()) + 1
        raise BeliefstreamError(f"{path}: line {line} is not valid UTF-8. Save the file as UTF-8")
    return text


@contextmanager
def replacing(path: FilePath) -> Iterator[TextIO]:
    """Write a file atomically: it takes the place of `path` only once it is whole and on disk.

    `-` is standard output, and a name that ends in `.gz` is compressed.
    """
    if str(path) == STANDARD_STREAM:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, as this is a file
        yield sys.stdout
        return
    try:
        is_pipe_or_device = Path(path).exists() and not Path(path).is_file()
        if is_pipe_or_device:  # these cannot be replaced
            with Path(path).open("w", encoding="utf-8", newline="") as stream:
                yield stream
        else:
            yield from _replace(Path(path).resolve())
    except BrokenPipeError:
        raise
    except OSError as error:
        raise BeliefstreamError(
            f"{path}: cannot write it: {error.strerror}. "
            "Check that the folder exists, is writable and has room"
        ) from None


def _replace(target: Path) -> Iterator[TextIO]:
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as raw:
            is_gzip = target.suffix.lower() == ".gz"
            # With no name and no time in the header, the same text gives the same bytes.
            data = gzip.GzipFile("", "wb", fileobj=raw, mtime=0) if is_gzip else raw
            text = io.TextIOWrapper(cast(BinaryIO, data), encoding="utf-8", newline="")
            yield text
            text.detach()  # flushes, and leaves the file open for fsync
            if data is not raw:
                data.close()
            raw.flush()
            os.fsync(raw.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _detected_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # Text that starts with two Latin letters gives UTF-16 away even without a mark.
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None
