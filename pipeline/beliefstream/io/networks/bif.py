"""The Bayesian Interchange Format, BIF.

It reads the dialects of bnlearn, pgmpy, pyAgrum and JavaBayes, and writes that of bnlearn.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.io.networks import exporting
from beliefstream.io.networks.bare_names import declared_name, names_in_parentheses, split_states
from beliefstream.io.networks.importing import Imported, StatedRow, family, fill_rows, fill_table
from beliefstream.io.networks.renaming import NOTE_KEY, Dialect, identifiers
from beliefstream.io.networks.tokens import END, Tokens, TokenSyntax
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.model import Network

_SYNTAX = TokenSyntax(
    name="BIF",
    pattern=re.compile(
        r"\s+|//[^\n]*|/\*.*?(?:\*/|\Z)"  # spaces and comments
        r'|("[^"]*"|[{}()|,;"]|(?:[^\s{}()|,;"/]|/(?![/*]))++)',  # quoted text, a sign, or a word
        re.S,
    ),
    punctuation=frozenset('{}()|,;"'),
    plain_runs=True,
)
# A list of states on one line, with no comment in it.
_BARE_STATES = re.compile(r"((?:(?!/\*)[^}\n])*+)\}")
_ONE_TOKEN = re.compile(r'(?:[^\s{}()|,;"/]|/(?![/*]))++')
_KEYWORDS = (
    "network",
    "variable",
    "probability",
    "property",
    "type",
    "discrete",
    "default",
    "table",
)
_WORD = r"[A-Za-z_][A-Za-z0-9_.-]*"
_DIALECT = Dialect(
    name="BIF",
    allows_node=identifiers(_WORD, _KEYWORDS),
    allows_state=identifiers(rf"{_WORD}|0|[1-9][0-9]{{0,8}}", _KEYWORDS),
)


@dataclass
class _ProbabilityBlock:
    """A `probability` block, kept until every variable is declared."""

    line: int
    names: list[str]
    rows: list[StatedRow] = field(default_factory=list)
    table: list[str] | None = None
    default: list[str] | None = None


def read_bif(text: str) -> Imported:
    """Read the text of a BIF file into drafts of its nodes."""
    tokens = Tokens(text, _SYNTAX)
    found = Imported()
    blocks: list[_ProbabilityBlock] = []
    # The names that are more than one token: those of variables, and those of each variable's
    # states.
    long_names = set[str]()
    long_states = dict[str, set[str]]()
    for keyword in _block_keywords(tokens):
        line = tokens.line
        if keyword == "network":
            found.name = declared_name(tokens)
        elif keyword == "variable":
            name = declared_name(tokens)
            states, note = _read_variable(tokens)
            found.add(NodeDraft(name, states, line=line), note)
            long_names.update(_not_one_token([name]))
            long_states[name] = _not_one_token(states)
        else:
            blocks.append(_read_probabilities(tokens, long_names, long_states))

    for block in blocks:
        draft, parents = family(found, block.names, block.line)
        if block.table is not None:
            fill_table(draft, parents, block.table, child_slowest=True)
        fill_rows(draft, parents, block.rows, block.default)
    return found


def _block_keywords(tokens: Tokens) -> Iterator[str]:
    """The word that opens each block, whose text the caller then reads.

    Of `network`, it reads only the name and the brace. The other blocks may follow that one, or
    stand inside it.
    """
    while (keyword := tokens.take("network", "variable", "probability", END)) != END:
        yield keyword
        if keyword == "network":
            yield from _keywords_inside_network(tokens)


def _keywords_inside_network(tokens: Tokens) -> Iterator[str]:
    while (keyword := tokens.take("property", "variable", "probability", "}")) != "}":
        if keyword == "property":
            tokens.statement()
        else:
            yield keyword


def _not_one_token(names: list[str]) -> set[str]:
    return {name for name in names if name and not _ONE_TOKEN.fullmatch(name)}


def _read_variable(tokens: Tokens) -> tuple[list[str], str | None]:
    """Read the body of a `variable` block: its states, and our own note if it has one."""
    states = list[str]()
    note = None
    while (keyword := tokens.take("type", "property", ";", "}")) != "}":
        if keyword == "property":
            words = tokens.statement()
            if words and words[0] == NOTE_KEY:
                note = words[-1]
        elif keyword == "type":
            declared = "".join(tokens.words_until("{")).lower()
            states = _bare_states(tokens, declared) or tokens.words_until("}")
            if declared != f"discrete[{len(states)}]":
                raise NetworkError(
                    f"line {tokens.line}: the type is {quoted(declared)}, but {len(states)} "
                    f"states follow. Expected `discrete [ {len(states)} ]`, or quotes around "
                    "states that hold commas"
                )
    return states, note


def _bare_states(tokens: Tokens, declared: str) -> list[str] | None:
    """Read states without quotes by splitting at commas, if that gives the declared number."""
    count = re.fullmatch(r"discrete\[([0-9]{1,9})\]", declared)
    listed = tokens.peek_text(_BARE_STATES)
    if not count or not listed:
        return None
    states = split_states(listed[1], int(count[1]))
    if not states or any(not state or state.startswith('"') for state in states):
        return None
    tokens.skip(len(listed[0]))
    return states


def _read_probabilities(
    tokens: Tokens, long_names: set[str], long_states: dict[str, set[str]]
) -> _ProbabilityBlock:
    tokens.take("(")
    block = _ProbabilityBlock(tokens.line, names_in_parentheses(tokens, long_names))
    known = {state for parent in block.names[1:] for state in long_states.get(parent, ())}
    tokens.take("{")
    while (keyword := tokens.take("(", "table", "default", "property", "}")) != "}":
        if keyword == "(":
            line = tokens.line
            given = names_in_parentheses(tokens, known)
            block.rows.append(StatedRow(line, given, numbers=tokens.words_until(";")))
        elif keyword == "table":
            block.table = tokens.words_until(";")
        elif keyword == "default":
            block.default = tokens.words_until(";")
        else:
            tokens.statement()
    return block


def write_bif(network: Network) -> str:
    """The text of a BIF file. It holds only the means, and gates become tables."""
    exporting.warn_of_lost_sigmas(network, _DIALECT.name)
    exporting.warn_of_lost_traits(network, _DIALECT.name, kept=())
    network, notes = _DIALECT.renamed(exporting.without_gates(network, _DIALECT.name))
    lines = [f"network {network.name} {{", "}"]
    for node in network.nodes:
        lines += [
            f"variable {node.name} {{",
            f"  type discrete [ {len(node.states)} ] {{ {', '.join(node.states)} }};",
        ]
        if node.name in notes:
            lines.append(f'  property {NOTE_KEY} = "{notes[node.name]}";')
        lines.append("}")
    for node in network.nodes:
        variables = node.name
        if node.parents:
            variables += f" | {', '.join(node.parents)}"
        lines.append(f"probability ( {variables} ) {{")
        for given, row in zip(network.conditions(node), node.mean.tolist(), strict=True):
            start = f"({', '.join(given.values())})" if given else "table"
            lines.append(f"  {start} {', '.join(map(repr, row))};")
        lines.append("}")
    return "\n".join(lines) + "\n"
