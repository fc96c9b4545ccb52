"""Netica's .dne."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.io.networks import importing
from beliefstream.io.networks.importing import Imported
from beliefstream.io.networks.tokens import END, Syntax, Tokens
from beliefstream.network import intervals
from beliefstream.network.assembly import NodeDraft

MAX_DEPTH = 20
MAX_UNNAMED_STATES = 9999

_SYNTAX = Syntax(
    "Netica DNET",
    re.compile(
        r'\s+|//[^\n]*|/\*.*?(?:\*/|\Z)|("(?:[^"\\]|\\.)*+"|[{}(),;="]|(?:[^\s{}(),;="/]|/(?![/*]))++)',
        re.S,
    ),
    frozenset('{}(),;="'),
    escapes=True,
)
_UNDEFINED = frozenset({"*", "@undef", "@imposs"})


@dataclass
class _Block:
    heading: list[str]
    line: int
    values: dict[str, list[str]] = field(default_factory=dict)
    blocks: list["_Block"] = field(default_factory=list)

    def text(self, key: str) -> str:
        return " ".join(self.values.get(key, ()))

    def named(self, keyword: str) -> list[tuple[str, "_Block"]]:
        return [
            (it.heading[1], it)
            for it in self.blocks
            if len(it.heading) > 1 and it.heading[0].lower() == keyword
        ]


def read_netica(text: str) -> Imported:
    nets = _parse(Tokens(text, _SYNTAX), [], 0).named("bnet")
    if len(nets) != 1:
        raise NetworkError(
            f"it holds {len(nets)} `bnet` blocks. Expected one, as in a .dne file saved by Netica"
        )
    ((name, net),) = nets
    for block in net.blocks:
        if "kind" in block.values and (
            len(block.heading) < 2 or block.heading[0].lower() not in ("node", "define")
        ):
            raise NetworkError(
                f"line {block.line}: found {quoted(' '.join(block.heading))}. Expected `node NAME`"
            )
    parents = {
        parent for _, block in net.named("node") for parent in block.values.get("parents", ())
    }
    # A constant with no children is a caption, or a term of an equation.
    nodes = [
        (node, it)
        for node, it in net.named("node")
        if it.text("kind") != "CONSTANT" or node in parents
    ]
    importing.refuse_unsupported(
        {node: kind for node, block in nodes if (kind := _unsupported(block))}
    )
    found = Imported(name)
    for node, block in nodes:
        found.add(_draft(node, block))
    importing.warn_of_uniform([node for node, block in nodes if not _fill(found, node, block)])
    importing.warn_of_nodes(
        [node for node, block in nodes if block.text("equation")],
        "ignoring the equation, and taking the table that Netica made of it",
    )
    return found


def _parse(tokens: Tokens, heading: list[str], depth: int) -> _Block:
    """Read up to the end of a block, or at depth 0 to the end of the file."""
    if depth > MAX_DEPTH:
        raise NetworkError(
            f"line {tokens.line}: nested more than {MAX_DEPTH} deep. Check the braces"
        )
    block = _Block(heading, tokens.line)
    words = list[str]()
    key = None
    while (token := tokens.next()) != ("}" if depth else END):
        if token == "=" and key is None and len(words) == 1:
            key = words[0].lower()
            words = []
        elif token == "{":
            block.blocks.append(_parse(tokens, words, depth + 1))
            words = []
        elif token == ";" and (key or not words):
            block.values[key or ""] = words
            words = []
            key = None
        elif token in (END, "}", "=", ";", '"'):
            raise tokens.unexpected(
                token, "`;`" if key else "`name = value;` or the end of a block"
            )
        elif token not in "(),":
            words.append(tokens.unquoted(token))
    if key or words:
        raise tokens.unexpected(token, "`;`")
    return block


def _unsupported(block: _Block) -> str | None:
    kind = block.text("kind").lower()
    if kind not in ("", "nature"):
        return kind
    if any(delay != "0" for delay in block.values.get("delays", ())):
        return "temporal"
    if block.text("equation") and not (block.values.get("probs") or block.values.get("functable")):
        return "equation"
    return (
        "continuous"
        if block.text("discrete") == "FALSE" and not block.values.get("levels")
        else None
    )


def _draft(name: str, block: _Block) -> NodeDraft:
    draft = NodeDraft(name, (), line=block.line)
    levels = importing.numbers(draft, block.values.get("levels", []))
    ranges = (
        intervals.between(levels)
        if block.text("discrete") == "FALSE"
        else [(it, it) for it in levels]
    )
    titles = block.values.get("statetitles", [])
    count = block.text("numstates")
    unnamed = (
        int(count) if re.fullmatch("[0-9]{1,9}", count) and int(count) <= MAX_UNNAMED_STATES else 0
    )
    draft.states = (
        block.values.get("states")
        or (titles if all(titles) else None)
        or [intervals.name_of(span) for span in ranges]
        or [f"state{index}" for index in range(unnamed)]
    )
    for key, values in (("levels", ranges), ("statetitles", titles)):
        if values:
            importing.require_count(draft, f"`{key}`", values, len(draft.states))
    draft.traits = importing.traits_of(
        name, block.text("title"), ranges, () if titles == draft.states else titles
    )
    return draft


def _fill(found: Imported, name: str, block: _Block) -> bool:
    """False if any of the node's rows had to start uniform."""
    draft, parents = importing.family(found, [name, *block.values.get("parents", ())], block.line)
    words = block.values.get("probs", [])
    size = len(draft.states)
    is_whole = _UNDEFINED.isdisjoint(words)
    if words:
        importing.require_count(draft, "`probs`", words, importing.count_rows(parents) * size)
        rows = (words[start : start + size] for start in range(0, len(words), size))
        defined = (
            row if _UNDEFINED.isdisjoint(row) else importing.uniform_row(draft) for row in rows
        )
        importing.fill_table(draft, parents, [word for row in defined for word in row])
    elif block.values.get("functable"):
        importing.fill_function(draft, parents, _resulting_states(draft, block.values["functable"]))
    else:
        importing.fill_uniform(draft, parents)
        is_whole = False
    counts = block.values.get("numcases")
    if counts:
        importing.set_experience(draft, ["0" if count in _UNDEFINED else count for count in counts])
    return is_whole


def _resulting_states(draft: NodeDraft, results: Sequence[str]) -> list[str]:
    """A result is a state, its index after `#`, or a number that the node's levels place."""
    known = {f"#{index}": state for index, state in enumerate(draft.states)} | {
        it: it for it in draft.states
    }
    spans = intervals.spans(draft.traits.intervals or ())
    for result in results if spans else ():
        if (
            result not in known
            and (index := intervals.locate(spans, *importing.numbers(draft, [result]))) is not None
        ):
            known[result] = draft.states[index]
    return [known.get(result, result) for result in results]
