"""Reads Netica's text format, .dne, which is nested blocks of `key = value;`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.io.networks import importing
from beliefstream.io.networks.importing import Imported
from beliefstream.io.networks.tokens import END, Tokens, TokenSyntax
from beliefstream.network import intervals
from beliefstream.network.assembly import NodeDraft

MAX_DEPTH = 20
MAX_UNNAMED_STATES = 9999

_SYNTAX = TokenSyntax(
    name="Netica DNET",
    pattern=re.compile(
        r"\s+|//[^\n]*|/\*.*?(?:\*/|\Z)"  # spaces and comments
        r'|("(?:[^"\\]|\\.)*+"'  # quoted text
        r'|[{}(),;="]|(?:[^\s{}(),;="/]|/(?![/*]))++)',  # a sign, or a word
        re.S,
    ),
    punctuation=frozenset('{}(),;="'),
    escapes=True,
)
_UNDEFINED = frozenset({"*", "@undef", "@imposs"})


@dataclass
class _Block:
    """A block in braces: the words before it, each attribute's words, and the blocks within it."""

    heading: list[str]
    line: int
    values: dict[str, list[str]] = field(default_factory=dict)
    blocks: list["_Block"] = field(default_factory=list)

    def text(self, key: str) -> str:
        return " ".join(self.values.get(key, ()))

    def named(self, keyword: str) -> list[tuple[str, "_Block"]]:
        """The inner blocks whose heading is `keyword NAME`, each with that name."""
        return [
            (block.heading[1], block)
            for block in self.blocks
            if len(block.heading) > 1 and block.heading[0].lower() == keyword
        ]


def read_netica(text: str) -> Imported:
    """Read the text of a .dne file into drafts of its nodes."""
    nets = _parse(Tokens(text, _SYNTAX), heading=[], depth=0).named("bnet")
    if len(nets) != 1:
        raise NetworkError(
            f"it holds {len(nets)} `bnet` blocks. Expected one, as in a .dne file saved by Netica"
        )
    name, net = nets[0]
    for block in net.blocks:
        has_node_heading = len(block.heading) > 1 and block.heading[0].lower() in ("node", "define")
        if "kind" in block.values and not has_node_heading:
            raise NetworkError(
                f"line {block.line}: found {quoted(' '.join(block.heading))}. Expected `node NAME`"
            )
    declared = net.named("node")
    parents: set[str] = set()
    for _, block in declared:
        parents.update(block.values.get("parents", ()))
    # A constant with no children is a caption, or a term of an equation.
    nodes = [
        (node, block)
        for node, block in declared
        if block.text("kind") != "CONSTANT" or node in parents
    ]
    unsupported = {}
    for node, block in nodes:
        kind = _unsupported_kind(block)
        if kind:
            unsupported[node] = kind
    importing.refuse_unsupported(unsupported)

    found = Imported(name)
    for node, block in nodes:
        found.add(_node_draft(node, block))
    uniform = []
    for node, block in nodes:
        is_whole = _fill_rows(found, node, block)
        if not is_whole:
            uniform.append(node)
    importing.warn_of_uniform(uniform)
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
            expected = "`;`" if key else "`name = value;` or the end of a block"
            raise tokens.unexpected(token, expected)
        elif token not in "(),":
            words.append(tokens.unquoted(token))
    if key or words:
        raise tokens.unexpected(token, "`;`")
    return block


def _unsupported_kind(block: _Block) -> str | None:
    kind = block.text("kind").lower()
    if kind not in ("", "nature"):
        return kind
    if any(delay != "0" for delay in block.values.get("delays", ())):
        return "temporal"
    if block.text("equation") and not (block.values.get("probs") or block.values.get("functable")):
        return "equation"
    if block.text("discrete") == "FALSE" and not block.values.get("levels"):
        return "continuous"
    return None


def _node_draft(name: str, block: _Block) -> NodeDraft:
    draft = NodeDraft(name, (), line=block.line)
    levels = importing.numbers(draft, block.values.get("levels", []))
    is_continuous = block.text("discrete") == "FALSE"
    ranges = intervals.between(levels) if is_continuous else [(level, level) for level in levels]
    titles = block.values.get("statetitles", [])
    draft.states = _state_names(block, titles, ranges)
    for key, values in (("levels", ranges), ("statetitles", titles)):
        if values:
            importing.require_count(draft, f"`{key}`", values, len(draft.states))
    other_titles = () if titles == draft.states else titles
    draft.traits = importing.traits_of(name, block.text("title"), ranges, other_titles)
    return draft


def _state_names(
    block: _Block, titles: list[str], ranges: Sequence[intervals.Interval]
) -> list[str]:
    """Netica's states need no names. Without, they take their titles, ranges or numbers."""
    if block.values.get("states"):
        return block.values["states"]
    if titles and all(titles):
        return titles
    if ranges:
        return [intervals.name_of(span) for span in ranges]
    count = block.text("numstates")
    if re.fullmatch("[0-9]{1,9}", count) and int(count) <= MAX_UNNAMED_STATES:
        return [f"state{index}" for index in range(int(count))]
    return []


def _fill_rows(found: Imported, name: str, block: _Block) -> bool:
    """Give a node its parents and rows. The result is False if any row had to start uniform."""
    draft, parents = importing.family(found, [name, *block.values.get("parents", ())], block.line)
    words = block.values.get("probs", [])
    size = len(draft.states)
    is_whole = _UNDEFINED.isdisjoint(words)
    if words:
        importing.require_count(draft, "`probs`", words, importing.count_rows(parents) * size)
        table = []
        for start in range(0, len(words), size):
            row = words[start : start + size]
            table += row if _UNDEFINED.isdisjoint(row) else importing.uniform_row(draft)
        importing.fill_table(draft, parents, table)
    elif block.values.get("functable"):
        importing.fill_function(draft, parents, _resulting_states(draft, block.values["functable"]))
    else:
        importing.fill_uniform(draft, parents)
        is_whole = False
    counts = block.values.get("numcases")
    if counts:
        importing.set_ess(draft, ["0" if count in _UNDEFINED else count for count in counts])
    return is_whole


def _resulting_states(draft: NodeDraft, results: Sequence[str]) -> list[str]:
    """The states that a `functable` names: by name, by `#index`, or by a number within levels."""
    known = {f"#{index}": state for index, state in enumerate(draft.states)}
    known |= {state: state for state in draft.states}
    spans = intervals.spans(draft.traits.intervals or ())
    for result in results:
        if spans and result not in known:
            (reading,) = importing.numbers(draft, [result])
            position = intervals.locate(spans, reading)
            if position is not None:
                known[result] = draft.states[position]
    return [known.get(result, result) for result in results]
