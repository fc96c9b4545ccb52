"""Reads Weka's ARFF, with dense or sparse rows."""

import re
from collections.abc import Iterable, Iterator

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.files import is_unicode
from beliefstream.io.logs.header import undecodable_header
from beliefstream.io.logs.log_entry import Layout, Table, TableRow, Vocabulary, malformed

_QUOTED = r"'(?:[^'\\]|\\.)*+'" + r'|"(?:[^"\\]|\\.)*+"'
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*+(.+)", re.IGNORECASE)
# Quoted text, a comment, a sign, or bare words with spaces between them.
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[{{}},\t]|[^\s{{}},%]++(?: ++[^\s{{}},%'\"]++)*+")
_ESCAPE = re.compile(r"\\(.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t"}
_TYPES = ("numeric", "real", "integer", "string", "date")
# The column that takes the rows' weights.
_WEIGHT = "NumCases"


def read_arff(
    lines: Iterable[str], vocabulary: Vocabulary | None, source: str, layout: Layout
) -> Table:
    """Read the attributes, and give a table whose rows are read on demand.

    The values that nominal attributes declare are noted in `layout`.
    """
    stripped = ((number, line.strip()) for number, line in enumerate(lines, start=1))
    content = ((number, line) for number, line in stripped if line and line[0] != "%")
    names: list[str] = []
    defaults: list[str] = []  # for the values that a sparse row leaves out
    for number, line in content:
        keyword = line.split(maxsplit=1)[0].lower()
        if keyword == "@data" and names:
            adds_weight = _WEIGHT not in names
            header = [*names, _WEIGHT] if adds_weight else names
            return Table(header, _rows(content, defaults, adds_weight))
        match = _ATTRIBUTE.fullmatch(line)
        if match:
            if vocabulary is None and not all(map(is_unicode, _tokens(line))):
                raise undecodable_header(source)
            name = _unquoted(match[1])
            kind = match[2]
            tokens = _tokens(kind)
            if _is_in_braces(tokens):
                layout.declared[name] = [_unquoted(token) for token in tokens[1:-1] if token != ","]
            elif not kind.lower().startswith(_TYPES):
                raise BeliefstreamError(
                    f"{source}: line {number}: the attribute {quoted(name)} has the type "
                    f"{quoted(kind)}. Expected values in braces, or one of {', '.join(_TYPES)}"
                )
            names.append(name)
            declared = layout.declared.get(name)
            defaults.append(declared[0] if declared else "0")
        elif keyword != "@relation":
            raise BeliefstreamError(
                f"{source}: line {number}: not valid ARFF: found {quoted(line)}. "
                "Expected `@attribute NAME TYPE` lines, and then `@data`"
            )
    raise BeliefstreamError(
        f"{source}: not valid ARFF: it has no `@data` line. Check that the file is whole"
    )


def _tokens(text: str) -> list[str]:
    return [token for token in _TOKEN.findall(text) if token[0] not in "%\t"]


def _is_in_braces(tokens: list[str]) -> bool:
    return bool(tokens) and tokens[0] == "{" and tokens[-1] == "}"


def _unquoted(token: str) -> str:
    if len(token) < 2 or token[0] not in "'\"" or token[-1] != token[0]:
        return token
    return _ESCAPE.sub(lambda match: _ESCAPED.get(match[1], match[1]), token[1:-1])


def _cell(token: str) -> str:
    return "" if token == "?" else _unquoted(token)


def _rows(
    content: Iterable[tuple[int, str]], defaults: list[str], adds_weight: bool
) -> Iterator[TableRow]:
    for number, line in content:
        tokens, weight = _split_weight(_tokens(line))
        if _is_in_braces(tokens):
            cells = _sparse_cells(tokens[1:-1], defaults)
            expected = "pairs of an attribute's index and a value"
        else:
            cells = _dense_cells(tokens)
            expected = f"{len(defaults)} values"
        if cells is None or len(cells) != len(defaults):
            cause = f"the row does not fit the attributes. Expected {expected}"
            yield number, malformed(line, cause)
        else:
            yield number, [*cells, weight] if adds_weight else cells


def _split_weight(tokens: list[str]) -> tuple[list[str], str]:
    """Split off a row's weight, which stands last and in braces, as in `a, b, {2.5}`."""
    if len(tokens) <= 3 or not _is_in_braces(tokens[-3:]):
        return tokens, "1"
    end = -4 if tokens[-4] == "," else -3
    return tokens[:end], tokens[-2]


def _dense_cells(tokens: list[str]) -> list[str]:
    cells = []
    for before, token in zip([",", *tokens], [*tokens, ","], strict=True):
        if token != ",":
            cells.append(_cell(token))
        elif before == ",":  # two commas have an empty cell between them
            cells.append("")
    return cells


def _sparse_cells(tokens: list[str], defaults: list[str]) -> list[str] | None:
    """Expand pairs of an index and a value into a full row, or give None if one is damaged.

    A value that is left out is not missing: it is 0, or a nominal attribute's first.
    """
    cells = list(defaults)
    remaining = (token for token in tokens if token != ",")
    for token in remaining:
        index, _, value = token.partition(" ")
        value = value.strip() or next(remaining, "")  # a quoted value is a token of its own
        if not (value and re.fullmatch("[0-9]{1,9}", index) and int(index) < len(cells)):
            return None
        cells[int(index)] = _cell(value)
    return cells
