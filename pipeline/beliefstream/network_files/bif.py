"""BIF. Reads the dialects of bnlearn and JavaBayes, and writes that of bnlearn."""

import re
from dataclasses import dataclass, field

from beliefstream.errors import NetworkError, quoted
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.model import Network
from beliefstream.network_files import exporting
from beliefstream.network_files.importing import Imported, StatedRow, family, fill_rows, fill_table
from beliefstream.network_files.renaming import NOTE_KEY, Dialect, identifiers
from beliefstream.network_files.tokens import END, Syntax, Tokens

_SYNTAX = Syntax(
    "BIF",
    re.compile(r'\s+|//[^\n]*|/\*.*?(?:\*/|\Z)|("[^"]*"|[{}()|,;"]|(?:[^\s{}()|,;"/]|/(?![/*]))++)', re.S),
    frozenset('{}()|,;"'),
    plain_runs=True,
)
_KEYWORDS = ("network", "variable", "probability", "property", "type", "discrete", "default", "table")
_WORD = r"[A-Za-z_][A-Za-z0-9_.-]*"
_DIALECT = Dialect("BIF", identifiers(_WORD, _KEYWORDS), identifiers(rf"{_WORD}|0|[1-9][0-9]{{0,8}}", _KEYWORDS))


@dataclass
class _Block:
    """A `probability` block, kept until every variable is declared."""

    line: int
    names: list[str]
    rows: list[StatedRow] = field(default_factory=list)
    table: list[str] | None = None
    default: list[str] | None = None


def read_bif(text: str) -> Imported:
    tokens = Tokens(text, _SYNTAX)
    found = Imported()
    blocks: list[_Block] = []
    while (keyword := tokens.take("network", "variable", "probability", END)) != END:
        line = tokens.line
        name = " ".join(tokens.words_until("{")) if keyword != "probability" else ""
        if keyword == "network":
            found.name = name
            while tokens.take("property", "}") != "}":
                tokens.statement()
        elif keyword == "variable":
            states, note = _read_variable(tokens)
            found.add(NodeDraft(name, states, line=line), note)
        else:
            blocks.append(_read_block(tokens))

    for block in blocks:
        draft, parents = family(found, block.names, block.line)
        if block.table is not None:
            fill_table(draft, parents, block.table, child_slowest=True)
        fill_rows(draft, parents, block.rows, block.default)
    return found


def _read_variable(tokens: Tokens) -> tuple[list[str], str | None]:
    states, note = list[str](), None
    while (keyword := tokens.take("type", "property", ";", "}")) != "}":
        if keyword == "property":
            words = tokens.statement()
            note = words[-1] if words[:1] == [NOTE_KEY] else note
        elif keyword == "type":
            declared = "".join(tokens.words_until("{")).lower()
            states = tokens.words_until("}")
            if declared != f"discrete[{len(states)}]":
                raise NetworkError(
                    f"line {tokens.line}: the type is {quoted(declared)}, but {len(states)} states follow. "
                    f"Expected `discrete [ {len(states)} ]`; put states with spaces in quotes"
                )
    return states, note


def _read_block(tokens: Tokens) -> _Block:
    tokens.take("(")
    block = _Block(tokens.line, tokens.words_until(")"))
    tokens.take("{")
    while (keyword := tokens.take("(", "table", "default", "property", "}")) != "}":
        if keyword == "(":
            block.rows.append(StatedRow(tokens.line, tokens.words_until(")"), tokens.words_until(";")))
        elif keyword == "table":
            block.table = tokens.words_until(";")
        elif keyword == "default":
            block.default = tokens.words_until(";")
        else:
            tokens.statement()
    return block


def write_bif(network: Network) -> str:
    exporting.warn_of_lost_sigmas(network, _DIALECT.name)
    exporting.warn_of_lost_traits(network, _DIALECT.name, kept=())
    network, notes = _DIALECT.renamed(exporting.without_gates(network, _DIALECT.name))
    lines = [f"network {network.name} {{", "}"]
    for node in network.nodes:
        lines += [f"variable {node.name} {{", f"  type discrete [ {len(node.states)} ] {{ {', '.join(node.states)} }};"]
        if node.name in notes:
            lines.append(f'  property {NOTE_KEY} = "{notes[node.name]}";')
        lines.append("}")
    for node in network.nodes:
        lines.append(f"probability ( {node.name}{' | ' if node.parents else ''}{', '.join(node.parents)} ) {{")
        for given, row in zip(network.conditions(node), node.mean.tolist(), strict=True):
            start = f"({', '.join(given.values())})" if given else "table"
            lines.append(f"  {start} {', '.join(map(repr, row))};")
        lines.append("}")
    return "\n".join(lines) + "\n"
