"""Weka's ARFF, with dense or sparse rows."""

import re
from collections.abc import Iterable, Iterator

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.files import is_unicode
from beliefstream.io.logs.header import undecodable_header
from beliefstream.io.logs.log_entry import Layout, Table, TableRow, Vocabulary, malformed

_QUOTED = r"'(?:[^'\\]|\\.)*+'" + r'|"(?:[^"\\]|\\.)*+"'
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*+(.+)", re.IGNORECASE)
_PIECE = re.compile(rf"{_QUOTED}|%.*|[{{}},\t]|[^\s{{}},%]++(?: ++[^\s{{}},%'\"]++)*+")
_ESCAPE = re.compile(r"\\(.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t"}
_TYPES = ("numeric", "real", "integer", "string", "date")
# The column that takes the rows' weights.
_WEIGHT = "NumCases"


def read_arff(
    lines: Iterable[str], vocabulary: Vocabulary | None, source: str, layout: Layout
) -> Table:
    stripped = ((number, line.strip()) for number, line in enumerate(lines, start=1))
    content = ((number, line) for number, line in stripped if line and line[0] != "%")
    names = list[str]()
    defaults = list[str]()
    for number, line in content:
        keyword = line.split(maxsplit=1)[0].lower()
        if keyword == "@data" and names:
            return Table(
                names + [_WEIGHT] * (weighted := _WEIGHT not in names),
                _rows(content, defaults, weighted),
            )
        match = _ATTRIBUTE.fullmatch(line)
        if match:
            if vocabulary is None and not all(map(is_unicode, _pieces(line))):
                raise undecodable_header(source)
            names.append(_unquoted(match[1]))
            pieces = _pieces(match[2])
            if pieces[:1] == ["{"] and pieces[-1] == "}":
                layout.declared[names[-1]] = [
                    _unquoted(piece) for piece in pieces[1:-1] if piece != ","
                ]
            elif not match[2].lower().startswith(_TYPES):
                raise BeliefstreamError(
                    f"{source}: line {number}: the attribute {quoted(names[-1])} has the type {quoted(match[2])}. "
                    f"Expected values in braces, or one of {', '.join(_TYPES)}"
                )
            defaults.append(next(iter(layout.declared.get(names[-1], ())), "0"))
        elif keyword != "@relation":
            raise BeliefstreamError(
                f"{source}: line {number}: not valid ARFF: found {quoted(line)}. "
                "Expected `@attribute NAME TYPE` lines, and then `@data`"
            )
    raise BeliefstreamError(
        f"{source}: not valid ARFF: it has no `@data` line. Check that the file is whole"
    )


def _pieces(text: str) -> list[str]:
    return [piece for piece in _PIECE.findall(text) if piece[0] not in "%\t"]


def _unquoted(piece: str) -> str:
    if len(piece) < 2 or piece[0] not in "'\"" or piece[-1] != piece[0]:
        return piece
    return _ESCAPE.sub(lambda match: _ESCAPED.get(match[1], match[1]), piece[1:-1])


def _cell(piece: str) -> str:
    return "" if piece == "?" else _unquoted(piece)


def _rows(
    content: Iterable[tuple[int, str]], defaults: list[str], weighted: bool
) -> Iterator[TableRow]:
    for number, line in content:
        pieces = _pieces(line)
        weight = "1"
        if len(pieces) > 3 and pieces[-3] == "{" and pieces[-1] == "}":
            pieces, weight = pieces[: -4 if pieces[-4] == "," else -3], pieces[-2]
        is_sparse = pieces[:1] == ["{"] and pieces[-1] == "}"
        cells = _sparse(pieces[1:-1], defaults) if is_sparse else _dense(pieces)
        if cells is not None and len(cells) == len(defaults):
            yield number, cells + [weight] * weighted
        else:
            expected = (
                "pairs of an attribute's index and a value"
                if is_sparse
                else f"{len(defaults)} values"
            )
            yield (
                number,
                malformed(line, f"the row does not fit the attributes. Expected {expected}"),
            )


def _dense(pieces: list[str]) -> list[str]:
    cells = []
    for before, piece in zip([",", *pieces], [*pieces, ","], strict=True):
        if piece != "," or before == ",":
            cells.append("" if piece == "," else _cell(piece))
    return cells


def _sparse(pieces: list[str], defaults: list[str]) -> list[str] | None:
    """A value that is left out is not missing: it is 0, or the attribute's first."""
    cells = defaults[:]
    remaining = (piece for piece in pieces if piece != ",")
    for piece in remaining:
        index, _, value = piece.partition(" ")
        value = value.strip() or next(remaining, "")
        if not (value and re.fullmatch("[0-9]{1,9}", index) and int(index) < len(cells)):
            return None
        cells[int(index)] = _cell(value)
    return cells
