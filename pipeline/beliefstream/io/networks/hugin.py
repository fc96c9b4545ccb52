"""Hugin's .net, which SamIam, bnlearn and others write too."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from beliefstream.common.errors import NetworkError
from beliefstream.io.networks import exporting, importing
from beliefstream.io.networks.bare_names import declared_name, names_in_parentheses, rejoined
from beliefstream.io.networks.importing import Imported
from beliefstream.io.networks.renaming import NOTE_KEY, Dialect, identifiers
from beliefstream.io.networks.tokens import END, Tokens, TokenSyntax
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.estimates import SUM_TOLERANCE
from beliefstream.network.intervals import between, name_of
from beliefstream.network.model import Network

_SYNTAX = TokenSyntax(
    name="Hugin NET",
    pattern=re.compile(
        r"\s+|%[^\n]*"  # spaces and comments
        r'|("(?:[^"\\]|\\.)*+"|[{}()|,;="]|[^\s{}()|,;="%]+)',  # quoted text, a sign, or a word
        re.S,
    ),
    punctuation=frozenset('{}()|,;="'),
    escapes=True,
)
# Hugin's keyword for each, and what our message calls it.
_UNSUPPORTED_KINDS = {
    "decision": "decision",
    "utility": "utility",
    "continuous": "continuous",
    "function": "equation",
    "temporal": "temporal",
    "instance": "instance",
}
_KEYWORDS = (
    *_UNSUPPORTED_KINDS,
    "net",
    "node",
    "class",
    "discrete",
    "potential",
    "data",
    "states",
    "experience",
    "label",
)
# pyAgrum puts no quotes around states, even around `[0;1.5[`.
_BARE_STATES = re.compile(r" \(([^\n]*) \);(?=[ \t]*\n)")
_STRING_CHARACTER = r"[ !#-\[\]-~]"  # printable ASCII, without the quote and the backslash
_DIALECT = Dialect(
    name=".net",
    allows_node=identifiers("[A-Za-z_][A-Za-z0-9_]*", _KEYWORDS),
    allows_state=identifiers(f"{_STRING_CHARACTER}+"),
)


@dataclass
class _Block:
    """A `net`, `node` or `potential` block: the names in its heading, and its attributes."""

    kind: str
    names: list[str]
    line: int
    values: dict[str, list[str]] = field(default_factory=dict)

    def text(self, key: str) -> str:
        return " ".join(self.values.get(key, ()))


def read_hugin(text: str) -> Imported:
    """Read the text of a .net file into drafts of its nodes."""
    top, *blocks = _parse(Tokens(text, _SYNTAX))
    potentials = [block for block in blocks if block.kind == "potential"]
    unsupported = {}
    for block in potentials:
        has_only_formula = block.values.get("model_data") and not block.values.get("data")
        if has_only_formula and block.names:
            unsupported[block.names[0]] = "equation"
    for block in blocks:
        if block.kind in _UNSUPPORTED_KINDS:
            unsupported[block.names[0]] = _UNSUPPORTED_KINDS[block.kind]
    importing.refuse_unsupported(unsupported)

    found = Imported(top.text("name") or " ".join(top.names))
    for block in blocks:
        if block.kind == "node":
            found.add(_node_draft(block), block.text(NOTE_KEY))
    uniform = []
    scaled = []
    for block in potentials:
        draft, parents = importing.family(found, rejoined(block.names, found.drafts), block.line)
        words = block.values.get("data")
        if words:
            if _is_by_pyagrum(top) and len(words) < importing.count_rows([*parents, draft]):
                raise NetworkError(
                    f"{draft.place()}: the table is too short for the states. "
                    "pyAgrum writes a state with a space in it as if it were two. "
                    "Have it save the network as .bifxml or .xdsl"
                )
            normalized = _normalized(draft, words)
            importing.fill_table(draft, parents, normalized)
            if normalized != words:
                scaled.append(draft.name)
        else:
            importing.fill_uniform(draft, parents)
            uniform.append(draft.name)
        if block.values.get("experience"):
            importing.set_ess(draft, block.values["experience"])
    importing.warn_of_uniform(uniform)
    importing.warn_of_nodes(
        scaled, "some rows do not sum to 1, and are scaled so that they do. Check them"
    )
    fading = [block.names[0] for block in potentials if "fading" in block.values]
    importing.warn_of_nodes(
        fading, "ignoring `fading`. Convert the file to .yaml, and give these nodes a `window`"
    )
    return found


def _is_by_pyagrum(top: _Block) -> bool:
    return top.text("software").startswith("aGrUM")


def _parse(tokens: Tokens) -> list[_Block]:
    """Read the file's blocks. The first is always that of the network's own attributes."""
    top = _Block("net", names=[], line=1)
    blocks = [top]
    in_class = False
    nodes: set[str] = set()
    while (token := tokens.next()) != ("}" if in_class else END):
        keyword = token.lower()
        line = tokens.line
        if keyword == "class" and not in_class:
            top.names = tokens.words_until("{")
            in_class = True
        elif keyword == "net":
            tokens.take("{")
            top.values = _read_attributes(tokens)
        elif keyword == "potential":
            tokens.take("(")
            names = names_in_parentheses(tokens, nodes)
            tokens.take("{")
            blocks.append(_Block(keyword, names, line, _read_attributes(tokens)))
        elif keyword == "node":
            name = declared_name(tokens, comment="%")
            if not name:
                raise tokens.unexpected("{", "the name of a node")
            nodes.add(name)
            attributes = _read_attributes(tokens, bare_states=_is_by_pyagrum(top))
            blocks.append(_Block(keyword, [name], line, attributes))
        elif keyword == "discrete" or keyword in _UNSUPPORTED_KINDS:
            blocks.append(_read_qualified_node(tokens, keyword))
        elif in_class and token.isidentifier():
            tokens.take("=")
            top.values[token] = tokens.statement()
        else:
            raise tokens.unexpected(token, "`net`, `node` or `potential`")
    if in_class:
        token = tokens.next()
        if token != END:
            raise tokens.unexpected(token, "the end of the file, as only one class can be read")
    return blocks


def _read_qualified_node(tokens: Tokens, keyword: str) -> _Block:
    """Read a block with a heading like `discrete node A`, `utility U` or `instance I: C(...)`."""
    line = tokens.line
    skipping = "(),;=" if keyword == "instance" else ""
    words = [keyword, *tokens.words_until("{", skipping)]
    if len(words) < 2:
        raise tokens.unexpected("{", "the name of a node")
    kind = next((word for word in words[:-1] if word in _UNSUPPORTED_KINDS), "node")
    name = words[1].rstrip(":") if kind == "instance" else words[-1]
    return _Block(kind, [name], line, _read_attributes(tokens))


def _read_attributes(tokens: Tokens, bare_states: bool = False) -> dict[str, list[str]]:
    """Read `key = value;` up to the end of a block. `bare_states` allows pyAgrum's states."""
    values = {}
    while (key := tokens.next()) != "}":
        if key == END or key in _SYNTAX.punctuation:
            raise tokens.unexpected(key, "an attribute or `}`")
        tokens.take("=")
        listed = tokens.peek_text(_BARE_STATES) if bare_states and key == "states" else None
        if listed and not listed[1].startswith('"'):
            values[key] = listed[1].split()
            tokens.skip(len(listed[0]))
        else:
            skipping = "(),=" if key == "model_data" else "(),"
            values[key.lower()] = tokens.words_until(";", skipping)
    return values


def _node_draft(block: _Block) -> NodeDraft:
    draft = NodeDraft(block.names[0], block.values.get("states", []), line=block.line)
    values = importing.numbers(draft, block.values.get("state_values", []))
    are_edges = block.text("subtype") == "interval"
    ranges = between(values) if are_edges else [(value, value) for value in values]
    if len(ranges) != len(draft.states):
        ranges = []
    if ranges:  # Hugin lets such states go without labels
        draft.states = [
            state or name_of(span) for state, span in zip(draft.states, ranges, strict=True)
        ]
    elif block.text("subtype") == "boolean" and draft.states == ["", ""]:
        draft.states = ["false", "true"]
    draft.traits = importing.traits_of(draft.name, block.text("label"), ranges)
    return draft


def _normalized(draft: NodeDraft, words: list[str]) -> list[str]:
    """A table with each row scaled to sum to 1, since Hugin takes a row as proportions."""
    values = importing.numbers(draft, words)
    size = len(draft.states)
    result = []
    for start in range(0, len(words), size):
        row = values[start : start + size]
        total = sum(row)
        is_off = abs(total - 1) > SUM_TOLERANCE and 0 < total < math.inf
        if is_off:
            result += [repr(value / total) for value in row]
        else:
            result += words[start : start + size]
    return result


def write_hugin(network: Network) -> str:
    """The text of a .net file. A row's σs become its `experience`, and gates become tables."""
    exporting.warn_of_merged_sigmas(
        (node for node in network.nodes if not node.gate), _DIALECT.name
    )
    exporting.warn_of_lost_traits(network, _DIALECT.name, kept=["description"])
    written, notes = _DIALECT.renamed(exporting.without_gates(network, _DIALECT.name))
    places = exporting.layout(written)
    top = max(y for _, y in places.values())  # Hugin's y axis points up
    lines = ["net", "{", f'  name = "{written.name}";', "  node_size = (130 50);", "}"]
    for node, original in zip(written.nodes, network.nodes, strict=True):
        x, y = places[node.name]
        label = re.sub(r'[\x00-\x1f"\\]', " ", node.traits.description or original.name)
        states = " ".join(f'"{state}"' for state in node.states)
        lines += [
            f"node {node.name}",
            "{",
            f'  label = "{label}";',
            f"  position = ({x} {top - y});",
            f"  states = ({states});",
        ]
        if node.name in notes:
            lines.append(f'  {NOTE_KEY} = "{notes[node.name]}";')
        lines.append("}")
    for node, original in zip(written.nodes, network.nodes, strict=True):
        variables = node.name
        if node.parents:
            variables += f" | {' '.join(node.parents)}"
        lines += [f"potential ({variables})", "{"]
        sizes = [len(written[parent].states) for parent in node.parents]
        rows = [f"({exporting.joined(row)})" for row in node.mean]
        lines.append(f"  data = {_nested(rows, sizes)};")
        if not original.gate:
            counts = [f"{count or 0:.15g}" for count in exporting.ess_of_rows(node)]
            lines.append(f"  experience = {_nested(counts, sizes)};")
        lines.append("}")
    return "\n".join(lines) + "\n"


def _nested(items: list[str], sizes: Sequence[int]) -> str:
    """Nest an item for each row in parentheses, one level for each parent's number of states."""
    for size in reversed(sizes):
        items = [
            "(" + "\n    ".join(items[start : start + size]) + ")"
            for start in range(0, len(items), size)
        ]
    return items[0]
