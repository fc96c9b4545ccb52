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
from beliefstream.io.networks.tokens import END, Syntax, Tokens
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.estimates import SUM_TOLERANCE
from beliefstream.network.intervals import between, name_of
from beliefstream.network.model import Network

_SYNTAX = Syntax(
    "Hugin NET",
    re.compile(r'\s+|%[^\n]*|("(?:[^"\\]|\\.)*+"|[{}()|,;="]|[^\s{}()|,;="%]+)', re.S),
    frozenset('{}()|,;="'),
    escapes=True,
)
_KINDS = {
    "decision": "decision",
    "utility": "utility",
    "continuous": "continuous",
    "function": "equation",
}
_KINDS |= {"temporal": "temporal", "instance": "instance"}
_KEYWORDS = (
    *_KINDS,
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
_STRING = r"[ !#-\[\]-~]"
_DIALECT = Dialect(
    ".net", identifiers("[A-Za-z_][A-Za-z0-9_]*", _KEYWORDS), identifiers(f"{_STRING}+")
)


@dataclass
class _Block:
    kind: str
    names: list[str]
    line: int
    values: dict[str, list[str]] = field(default_factory=dict)

    def text(self, key: str) -> str:
        return " ".join(self.values.get(key, ()))


def read_hugin(text: str) -> Imported:
    top, *blocks = _parse(Tokens(text, _SYNTAX))
    potentials = [block for block in blocks if block.kind == "potential"]
    formulas = [
        it for it in potentials if it.values.get("model_data") and not it.values.get("data")
    ]
    importing.refuse_unsupported(
        {name: "equation" for block in formulas for name in block.names[:1]}
        | {block.names[0]: _KINDS[block.kind] for block in blocks if block.kind in _KINDS}
    )
    found = Imported(top.text("name") or " ".join(top.names))
    for block in blocks:
        if block.kind == "node":
            found.add(_draft(block), block.text(NOTE_KEY))
    uniform = []
    scaled = []
    for block in potentials:
        draft, parents = importing.family(found, rejoined(block.names, found.drafts), block.line)
        words = block.values.get("data")
        if words:
            if _is_by_pyagrum(top) and len(words) < importing.count_rows([*parents, draft]):
                raise NetworkError(
                    f"{draft.place()}: the table is too short for the states. pyAgrum writes a state with a space "
                    "in it as if it were two. Have it save the network as .bifxml or .xdsl"
                )
            importing.fill_table(draft, parents, normal := _normalized(draft, words))
            scaled += [draft.name] if normal != words else []
        else:
            importing.fill_uniform(draft, parents)
            uniform.append(draft.name)
        if block.values.get("experience"):
            importing.set_experience(draft, block.values["experience"])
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
    """The block of the network's own attributes, and then the others."""
    blocks = [_Block("net", [], 1)]
    in_class = False
    nodes = set[str]()
    while (token := tokens.next()) != ("}" if in_class else END):
        keyword = token.lower()
        line = tokens.line
        if keyword == "class" and not in_class:
            blocks[0].names = tokens.words_until("{")
            in_class = True
        elif keyword == "net":
            tokens.take("{")
            blocks[0].values = _attributes(tokens)
        elif keyword == "potential":
            tokens.take("(")
            names = names_in_parentheses(tokens, nodes)
            tokens.take("{")
            blocks.append(_Block(keyword, names, line, _attributes(tokens)))
        elif keyword == "node":
            name = declared_name(tokens, comment="%")
            if not name:
                raise tokens.unexpected("{", "the name of a node")
            nodes.add(name)
            blocks.append(
                _Block(keyword, [name], line, _attributes(tokens, _is_by_pyagrum(blocks[0])))
            )
        elif keyword in ("discrete", *_KINDS):
            words = [
                keyword,
                *tokens.words_until("{", skipping="(),;=" if keyword == "instance" else ""),
            ]
            if len(words) < 2:
                raise tokens.unexpected("{", "the name of a node")
            kind = next((word for word in words[:-1] if word in _KINDS), "node")
            name = words[1].rstrip(":") if kind == "instance" else words[-1]
            blocks.append(_Block(kind, [name], line, _attributes(tokens)))
        elif in_class and token.isidentifier():
            tokens.take("=")
            blocks[0].values[token] = tokens.statement()
        else:
            raise tokens.unexpected(token, "`net`, `node` or `potential`")
    if in_class and (token := tokens.next()) != END:
        raise tokens.unexpected(token, "the end of the file, as only one class can be read")
    return blocks


def _attributes(tokens: Tokens, bare_states: bool = False) -> dict[str, list[str]]:
    values = {}
    while (key := tokens.next()) != "}":
        if key == END or key in _SYNTAX.punctuation:
            raise tokens.unexpected(key, "an attribute or `}`")
        tokens.take("=")
        if (
            bare_states
            and key == "states"
            and (listed := tokens.peek_text(_BARE_STATES))
            and listed[1][:1] != '"'
        ):
            values[key] = listed[1].split()
            tokens.skip(len(listed[0]))
            continue
        values[key.lower()] = tokens.words_until(
            ";", skipping="(),=" if key == "model_data" else "(),"
        )
    return values


def _draft(block: _Block) -> NodeDraft:
    draft = NodeDraft(block.names[0], block.values.get("states", []), line=block.line)
    values = importing.numbers(draft, block.values.get("state_values", []))
    ranges = (
        between(values)
        if block.text("subtype") == "interval"
        else [(value, value) for value in values]
    )
    ranges = ranges if len(ranges) == len(draft.states) else []
    if ranges:  # Hugin lets such states go without labels
        draft.states = [
            state or name_of(span) for state, span in zip(draft.states, ranges, strict=True)
        ]
    elif block.text("subtype") == "boolean" and draft.states == ["", ""]:
        draft.states = ["false", "true"]
    draft.traits = importing.traits_of(draft.name, block.text("label"), ranges)
    return draft


def _normalized(draft: NodeDraft, words: list[str]) -> list[str]:
    """Hugin takes a row as proportions."""
    values = importing.numbers(draft, words)
    size = len(draft.states)
    result = []
    for start in range(0, len(words), size):
        row = values[start : start + size]
        total = sum(row)
        is_off = abs(total - 1) > SUM_TOLERANCE and 0 < total < math.inf
        result += [repr(value / total) for value in row] if is_off else words[start : start + size]
    return result


def write_hugin(network: Network) -> str:
    exporting.warn_of_merged_sigmas(
        (node for node in network.nodes if not node.gate), _DIALECT.name
    )
    exporting.warn_of_lost_traits(network, _DIALECT.name, kept=["description"])
    written, notes = _DIALECT.renamed(exporting.without_gates(network, _DIALECT.name))
    places = exporting.layout(written)
    top = max(y for _, y in places.values())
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
        ]
        lines += [f"  states = ({states});"]
        lines += [f'  {NOTE_KEY} = "{notes[node.name]}";', "}"] if node.name in notes else ["}"]
    for node, original in zip(written.nodes, network.nodes, strict=True):
        sizes = [len(written[parent].states) for parent in node.parents]
        lines += [f"potential ({node.name}{' | ' if sizes else ''}{' '.join(node.parents)})", "{"]
        lines.append(
            f"  data = {_nested([f'({exporting.joined(row)})' for row in node.mean], sizes)};"
        )
        if not original.gate:
            counts = [f"{count or 0:.15g}" for count in exporting.counts_of(node)]
            lines.append(f"  experience = {_nested(counts, sizes)};")
        lines.append("}")
    return "\n".join(lines) + "\n"


def _nested(items: list[str], sizes: Sequence[int]) -> str:
    for size in reversed(sizes):
        items = [
            "(" + "\n    ".join(items[start : start + size]) + ")"
            for start in range(0, len(items), size)
        ]
    return items[0]
