"""Reads BIF, as bnlearn and JavaBayes write it."""

import itertools
import math
import re
from dataclasses import dataclass, field

from beliefstream.errors import NetworkError, quoted, suggestion
from beliefstream.network.assembly import NodeDraft, RowDraft, assemble
from beliefstream.network.estimates import parse_estimate
from beliefstream.network.model import Network

# `default` fills a table that the file does not spell out, so the file's size does not bound it.
MAX_DEFAULT_ENTRIES = 1_000_000

_TOKEN = re.compile(r'\s+|//[^\r\n]*|/\*.*?(?:\*/|\Z)|("[^"]*"|[{}()|,;"]|(?:[^\s{}()|,;"/]|/(?![/*]))+)', re.S)
_PUNCTUATION = frozenset('{}()|,;"')
_END = ""


@dataclass
class _Block:
    """A `probability` block, kept until every variable is declared."""

    line: int
    names: list[str]
    rows: list[tuple[int, list[str], list[str]]] = field(default_factory=list)
    table: list[str] | None = None
    default: list[str] | None = None


def read_bif(text: str, default_name: str, ess: float) -> Network:
    tokens = _Tokens(text)
    name = ""
    drafts: list[NodeDraft] = []
    blocks: list[_Block] = []
    while (keyword := tokens.take("network", "variable", "probability", _END)) != _END:
        line = tokens.line
        names = tokens.words_until("{") if keyword != "probability" else []
        if keyword == "network":
            name = " ".join(names)
            while tokens.take("property", "}") != "}":
                tokens.skip_statement()
        elif keyword == "variable":
            drafts.append(NodeDraft(" ".join(names), _read_states(tokens), line=line))
        else:
            blocks.append(_read_block(tokens))

    by_name = {draft.name: draft for draft in drafts}
    for block in blocks:
        for member in block.names:
            if member not in by_name:
                raise NetworkError(
                    f"line {block.line}: unknown variable {quoted(member)}. {suggestion(member, by_name)}"
                )
        _fill(by_name[block.names[0]], [by_name[parent] for parent in block.names[1:]], block)
    # bnlearn calls every network "unknown".
    return assemble(default_name if name in ("", "unknown") else name, drafts, ess)


class _Tokens:
    def __init__(self, text: str) -> None:
        self._matches = _TOKEN.finditer(text.replace("\r\n", "\n").replace("\r", "\n"))
        self.line = 1

    def next(self) -> str:
        for match in self._matches:
            if match[1]:
                return match[1]
            self.line += match[0].count("\n")
        return _END

    def take(self, *choices: str) -> str:
        token = self.next()
        if token.lower() not in choices:
            raise self.unexpected(token, " or ".join(f"`{choice}`" for choice in choices if choice))
        return token.lower()

    def words_until(self, closer: str) -> list[str]:
        words = []
        while (token := self.next()) != closer:
            if token in (",", "|"):
                continue
            if token == _END or token in _PUNCTUATION:
                raise self.unexpected(token, f"`{closer}`")
            words.append(token.strip('"'))
        return words

    def skip_statement(self) -> None:
        while (token := self.next()) != ";":
            if token == _END:
                raise self.unexpected(token, "`;`")

    def unexpected(self, token: str, expected: str) -> NetworkError:
        found = quoted(token) if token else "the end of the file"
        return NetworkError(f"line {self.line}: not valid BIF: found {found}. Expected {expected}")


def _read_states(tokens: _Tokens) -> list[str]:
    states: list[str] = []
    while (keyword := tokens.take("type", "property", ";", "}")) != "}":
        if keyword == "property":
            tokens.skip_statement()
        elif keyword == "type":
            declared = "".join(tokens.words_until("{")).lower()
            states = tokens.words_until("}")
            if declared != f"discrete[{len(states)}]":
                raise NetworkError(
                    f"line {tokens.line}: the type is {quoted(declared)}, but {len(states)} states follow. "
                    f"Expected `discrete [ {len(states)} ]`; put states with spaces in quotes"
                )
    return states


def _read_block(tokens: _Tokens) -> _Block:
    tokens.take("(")
    block = _Block(tokens.line, tokens.words_until(")"))
    if not block.names:
        raise tokens.unexpected(")", "the name of a variable")
    tokens.take("{")
    while (keyword := tokens.take("(", "table", "default", "property", "}")) != "}":
        if keyword == "(":
            block.rows.append((tokens.line, tokens.words_until(")"), tokens.words_until(";")))
        elif keyword == "table":
            block.table = tokens.words_until(";")
        elif keyword == "default":
            block.default = tokens.words_until(";")
        else:
            tokens.skip_statement()
    return block


def _fill(draft: NodeDraft, parents: list[NodeDraft], block: _Block) -> None:
    if draft.rows:
        raise NetworkError(f"line {block.line}: node {quoted(draft.name)} has a second table. Remove one")
    draft.parents, draft.line = block.names[1:], block.line
    configurations = itertools.product(*(parent.states for parent in parents))
    count = math.prod(len(parent.states) for parent in parents)
    rows = list(block.rows)
    if block.table is not None:
        if len(block.table) != count * len(draft.states):
            raise NetworkError(
                f"{draft.place()}: the table has {len(block.table)} numbers. Expected {count * len(draft.states)}"
            )
        # In a flat table the node's own state varies slowest.
        rows += [(block.line, list(given), block.table[i::count]) for i, given in enumerate(configurations)]
    elif block.default is not None:
        if count * len(draft.states) > MAX_DEFAULT_ENTRIES:
            raise NetworkError(
                f"{draft.place()}: `default` would fill over {MAX_DEFAULT_ENTRIES:,} entries. "
                "Give the node fewer parents, or make it a gate in the native format"
            )
        stated = {tuple(given) for _, given, _ in rows}
        rows += [(block.line, list(given), block.default) for given in configurations if given not in stated]

    for line, given, numbers in rows:
        row = RowDraft(dict(zip(draft.parents, given, strict=False)), {}, line=line)
        try:
            if len(given) != len(parents) or len(numbers) != len(draft.states):
                raise NetworkError(
                    f"found {len(given)} parent states and {len(numbers)} numbers. "
                    f"Expected {len(parents)} and {len(draft.states)}"
                )
            row.p = dict(zip(draft.states, map(parse_estimate, numbers), strict=True))
        except NetworkError as error:
            raise NetworkError(f"{draft.place(row)}: {error}") from None
        draft.rows.append(row)
