"""Microsoft's DSC, as bnlearn writes it.

A row names its parents' states by their positions, from 0.
"""

import itertools
import re

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.io.networks import exporting, importing
from beliefstream.io.networks.bare_names import declared_name, names_in_parentheses
from beliefstream.io.networks.importing import Imported, StatedRow
from beliefstream.io.networks.renaming import NOTE_KEY, Dialect, identifiers
from beliefstream.io.networks.tokens import END, Tokens, TokenSyntax
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.model import Network

_SYNTAX = TokenSyntax(
    name="DSC",
    pattern=re.compile(
        r"\s+|//[^\n]*|/\*.*?(?:\*/|\Z)"  # spaces and comments
        r'|("[^"]*"|[{}()|,;:="]|(?:[^\s{}()|,;:="/]|/(?![/*]))++)',  # quoted text, sign or word
        re.S,
    ),
    punctuation=frozenset('{}()|,;:="'),
    plain_runs=True,
)
_KEYWORDS = ("belief", "network", "node", "probability", "type", "discrete", "default")
_DIALECT = Dialect(
    name="DSC",
    allows_node=identifiers(r"[A-Za-z_][A-Za-z0-9_.]*", _KEYWORDS),
    allows_state=identifiers(r"[A-Za-z0-9_.<>=+-]+"),
)
# Other tools know no such attribute, so the note is a comment.
_NOTE = re.compile(rf"[ \t]*// {NOTE_KEY} (\S+)")


def read_dsc(text: str) -> Imported:
    """Read the text of a DSC file into drafts of its nodes."""
    tokens = Tokens(text, _SYNTAX)
    tokens.take("belief")
    tokens.take("network")
    found = Imported(tokens.word(tokens.next(), expected="the name of the network"))
    while (keyword := tokens.take("node", "probability", END)) != END:
        if keyword == "node":
            _read_node(tokens, found)
        else:
            _read_probabilities(tokens, found)
    return found


def _read_node(tokens: Tokens, found: Imported) -> None:
    line = tokens.line
    draft = NodeDraft(declared_name(tokens), [], line=line)
    note = tokens.take_text(_NOTE)
    while (key := tokens.next()) != "}":
        key = tokens.word(key, expected="an attribute or `}`").lower()
        tokens.take(":", "=")
        if key == "type":
            declared = "".join(tokens.words_until("{", skipping="=")).lower()
            draft.states = tokens.words_until("}")
            tokens.take(";")
            if declared != f"discrete[{len(draft.states)}]":
                raise NetworkError(
                    f"{draft.place()}: the type is {quoted(declared)}, but {len(draft.states)} "
                    f"states follow. Expected `discrete [ {len(draft.states)} ]`"
                )
        elif key == "name":
            draft.traits = importing.traits_of(draft.name, " ".join(tokens.statement()))
        else:
            tokens.statement()
    found.add(draft, note[1] if note else None)


def _read_probabilities(tokens: Tokens, found: Imported) -> None:
    tokens.take("(")
    names = names_in_parentheses(tokens, found.drafts)
    draft, parents = importing.family(found, names, tokens.line)
    tokens.take("{")
    states = [
        {str(index): state for index, state in enumerate(parent.states)} for parent in parents
    ]
    rows = []
    default = None
    while (token := tokens.next()) != "}":
        line = tokens.line
        if token == "(":
            given = _given(draft, states, tokens.words_until(")"), line)
            tokens.take(":", "=")
            rows.append(StatedRow(line, given, tokens.words_until(";")))
        elif token.lower() == "default":
            tokens.take(":", "=")
            default = tokens.words_until(";")
        elif parents:
            raise tokens.unexpected(
                token, "a row like `(0, 1) : 0.2, 0.8;`, as only full tables are read"
            )
        else:
            first = tokens.word(token, expected="a probability")
            rows.append(StatedRow(line, given=[], numbers=[first, *tokens.words_until(";")]))
    importing.fill_rows(draft, parents, rows, default)


def _given(
    draft: NodeDraft, states: list[dict[str, str]], positions: list[str], line: int
) -> list[str]:
    """The parents' states that a row's positions stand for.

    `states` has each parent's by position.
    """
    given = [
        known[position]
        for known, position in zip(states, positions, strict=False)
        if position in known
    ]
    if not len(given) == len(positions) == len(states):
        raise NetworkError(
            f"line {line}: node {quoted(draft.name)}: the row starts with "
            f"{quoted(', '.join(positions))}. "
            f"Expected the position, from 0, of a state of each of its {len(states)} parents"
        )
    return given


def write_dsc(network: Network) -> str:
    """The text of a DSC file. It holds only the means, and gates become tables."""
    exporting.warn_of_lost_sigmas(network, _DIALECT.name)
    exporting.warn_of_lost_traits(network, _DIALECT.name, kept=())
    written, notes = _DIALECT.renamed(exporting.without_gates(network, _DIALECT.name))
    lines = [f'belief network "{written.name}"']
    for node in written.nodes:
        states = ", ".join(f'"{state}"' for state in node.states)
        comment = f" // {NOTE_KEY} {notes[node.name]}" if node.name in notes else ""
        lines.append(f"node {node.name} {{{comment}")
        lines += [f"  type : discrete [ {len(node.states)} ] = {{ {states} }};", "}"]
    for node in written.nodes:
        variables = node.name
        if node.parents:
            variables += f" | {', '.join(node.parents)}"
        lines.append(f"probability ( {variables} ) {{")
        positions = [range(len(written[parent].states)) for parent in node.parents]
        rows = zip(itertools.product(*positions), node.mean.tolist(), strict=True)
        # bnlearn's own order of rows, with the first parent fastest.
        for given, row in sorted(rows, key=lambda pair: pair[0][::-1]):
            start = f"({', '.join(map(str, given))}) :" if given else ""
            lines.append(f"  {start} {', '.join(map(repr, row))};")
        lines.append("}")
    return "\n".join(lines) + "\n"
