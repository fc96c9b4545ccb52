"""UAI, which holds only numbers. A function's scope lists the parents and then the node.

Its table comes in three orders, and no file says which:

- the standard: the node varies fastest, then the last parent;
- pyAgrum: the node, then the first parent. It writes the node's name in a comment after each scope;
- pgmpy: the first parent varies fastest, and the node slowest. Read in the standard order, rows do not sum to 1.
"""

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beliefstream.common.errors import BeliefstreamWarning, NetworkError, quoted
from beliefstream.io.networks import exporting, importing
from beliefstream.io.networks.importing import Imported
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.model import Floats, Network

_NAME_BY_PYAGRUM = re.compile(r"\d+(?: \d+)+   # (.+)")
_SUM_ERROR = 0.05


class _Word(NamedTuple):
    text: str
    line: int


class _Function(NamedTuple):
    draft: NodeDraft
    parents: list[NodeDraft]
    table: list[str]


class _Words:
    def __init__(self, lines: list[str]) -> None:
        self._words: Iterator[_Word] = (
            _Word(word, number)
            for number, line in enumerate(lines, 1)
            for word in line.partition("#")[0].split()
        )
        self.line = 1

    def take(self, what: str) -> str:
        word = next(self._words, None)
        if word is None:
            raise self.unexpected(None, what)
        self.line = word.line
        return word.text

    def whole_number(self, what: str, least: int, most: int) -> int:
        word = self.take(what)
        if not (re.fullmatch("[0-9]{1,18}", word) and least <= int(word) <= most):
            raise self.unexpected(
                word, f"{what}: {least}" if least == most else f"{what}, from {least} to {most}"
            )
        return int(word)

    def require_end(self) -> None:
        word = next(self._words, None)
        if word:
            self.line = word.line
            raise self.unexpected(word.text, "the end of the file")

    def unexpected(self, word: str | None, expected: str) -> NetworkError:
        found = quoted(word) if word else "the end of the file"
        return NetworkError(f"line {self.line}: not valid UAI: found {found}. Expected {expected}")


def read_uai(text: str) -> Imported:
    lines = text.split("\n")
    words = _Words(lines)
    kind = words.take("`BAYES`")
    if kind.upper() == "MARKOV":
        raise NetworkError(
            "this is a Markov network, whose factors have no direction. Give one of the type BAYES"
        )
    if kind.upper() != "BAYES":
        raise words.unexpected(kind, "`BAYES`")
    count = words.whole_number("the number of variables", 1, len(text))
    sizes = [
        words.whole_number("a variable's number of states", 1, len(text)) for _ in range(count)
    ]
    if sum(sizes) > len(text):
        raise NetworkError(
            f"line {words.line}: the file is too short for {sum(sizes):,} states. Copy it again"
        )
    words.whole_number("the number of functions, one for each variable", count, count)
    scopes = [(_scope(words, count), words.line) for _ in range(count)]

    labels = {
        scope[-1]: it[1].strip()
        for scope, line in scopes
        if (it := _NAME_BY_PYAGRUM.fullmatch(lines[line - 1]))
    }
    by_pyagrum = len(labels) == count
    names = [labels[index] if by_pyagrum else f"var_{index}" for index in range(count)]
    found = Imported()
    functions = []
    for name, size in zip(names, sizes, strict=True):
        found.add(NodeDraft(name, [str(state) for state in range(size)]))
    for scope, line in scopes:
        draft, parents = importing.family(
            found, [names[index] for index in (scope[-1], *scope[:-1])], line
        )
        entries = min(importing.count_rows(parents) * len(draft.states), 10**18)
        words.whole_number(f"the size of the table of {quoted(draft.name)}", entries, entries)
        table = [words.take(f"more probabilities of {quoted(draft.name)}") for _ in range(entries)]
        functions.append(_Function(draft, parents, table))
    words.require_end()

    by_pgmpy = not by_pyagrum and _is_by_pgmpy(functions)
    if any("#" in lines[line - 1] for _, line in scopes) and not by_pgmpy:
        _warn_of_comments(functions, by_pyagrum)
    for draft, parents, table in functions:
        if draft.rows:
            raise NetworkError(
                f"{draft.place()} is the last of two scopes. Give each variable one function"
            )
        importing.fill_table(
            draft,
            parents[::-1] if by_pyagrum or by_pgmpy else parents,
            table,
            child_slowest=by_pgmpy,
        )
    return found


def _scope(words: _Words, count: int) -> list[int]:
    size = words.whole_number("the number of variables in a scope", 1, count)
    return [words.whole_number("the index of a variable", 0, count - 1) for _ in range(size)]


def _is_by_pgmpy(functions: list[_Function]) -> bool:
    """Whether the rows sum to 1 better in pgmpy's order. Where both orders do, the standard holds."""
    standard = list[Floats]()
    by_pgmpy = list[Floats]()
    for draft, parents, table in functions:
        values = np.clip(importing.numbers(draft, table), -1, 2)
        shape = [len(it.states) for it in (*parents, draft) if len(it.states) > 1]
        standard.append(values.reshape(-1, len(draft.states)))
        by_pgmpy.append(values.reshape(shape, order="F").reshape(-1, len(draft.states)))
    errors = [
        np.abs(np.concatenate([it.sum(axis=1) for it in tables]) - 1)
        for tables in (standard, by_pgmpy)
    ]
    if (
        np.sum(errors[1] > _SUM_ERROR) < np.sum(errors[0] > _SUM_ERROR)
        or errors[1].max() < errors[0].max() / 100 - 1e-8
    ):
        return True
    if errors[1].max() <= errors[0].max() + 1e-6:
        importing.warn_of_nodes(
            [
                it.draft.name
                for it, a, b in zip(functions, standard, by_pgmpy, strict=True)
                if not np.allclose(a, b)
            ],
            "read in UAI's standard order, though pgmpy's would fit too. If pgmpy wrote the file, have it write BIF",
        )
    return False


def _warn_of_comments(functions: list[_Function], by_pyagrum: bool) -> None:
    """The sums cannot tell pyAgrum's order from the standard, so say which was taken."""
    importing.warn_of_nodes(
        [it.draft.name for it in functions if len(it.parents) > 1],
        "read with the first parent fastest, as the comments are pyAgrum's. If it did not write the file, remove them"
        if by_pyagrum
        else "read in UAI's standard order. If pyAgrum wrote the file, whose order differs, have it write BIF",
    )


def write_uai(network: Network) -> str:
    exporting.warn_of_lost_sigmas(network, "UAI")
    exporting.warn_of_lost_traits(network, "UAI", kept=())
    nodes = exporting.without_gates(network, "UAI").nodes
    warnings.warn(
        "UAI holds no names, so nodes and states are numbered in their order. "
        "For pyAgrum and pgmpy write .bif, as they do not read UAI's tables in the standard order",
        BeliefstreamWarning,
        stacklevel=2,
    )
    lines = [
        "BAYES",
        str(len(nodes)),
        " ".join(str(len(node.states)) for node in nodes),
        str(len(nodes)),
    ]
    for node in nodes:
        scope = [network.index[name] for name in (*node.parents, node.name)]
        lines.append(" ".join(map(str, [len(scope), *scope])))
    for node in nodes:
        lines += ["", str(node.mean.size), *map(exporting.joined, node.mean)]
    return "\n".join(lines) + "\n"
