"""UAI, which holds only numbers. A function's scope lists the parents and then the node.

Its table comes in three orders, and no file says which:

- the standard: the node varies fastest, then the last parent;
- pyAgrum: the node, then the first parent. It writes the node's name in a comment after each scope;
- pgmpy: the first parent varies fastest, and the node slowest. Read in the standard order, rows do
  not sum to 1.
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
_TOLERATED_SUM_ERROR = 0.05


class _Word(NamedTuple):
    text: str
    line: int


class _Function(NamedTuple):
    """A node, its parents, and the words of its table in the file's order."""

    draft: NodeDraft
    parents: list[NodeDraft]
    table: list[str]


class _Words:
    """Reads the file word by word, without its comments. `what` names a word for the error."""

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
            expected = f"{what}: {least}" if least == most else f"{what}, from {least} to {most}"
            raise self.unexpected(word, expected)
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
    """Read the text of a UAI file into drafts of its nodes. States are named by their numbers."""
    lines = text.split("\n")
    words = _Words(lines)
    kind = words.take("`BAYES`")
    if kind.upper() == "MARKOV":
        raise NetworkError(
            "this is a Markov network, whose factors have no direction. Give one of the type BAYES"
        )
    if kind.upper() != "BAYES":
        raise words.unexpected(kind, "`BAYES`")
    # No count can exceed the length of the file, which keeps a damaged one from filling memory.
    count = words.whole_number("the number of variables", 1, len(text))
    sizes = [
        words.whole_number("a variable's number of states", 1, len(text)) for _ in range(count)
    ]
    if sum(sizes) > len(text):
        raise NetworkError(
            f"line {words.line}: the file is too short for {sum(sizes):,} states. Copy it again"
        )
    words.whole_number("the number of functions, one for each variable", count, count)
    scopes = [(_read_scope(words, count), words.line) for _ in range(count)]

    labels = {}
    for scope, line in scopes:
        named = _NAME_BY_PYAGRUM.fullmatch(lines[line - 1])
        if named:
            labels[scope[-1]] = named[1].strip()
    by_pyagrum = len(labels) == count
    names = [labels[index] if by_pyagrum else f"var_{index}" for index in range(count)]
    found = Imported()
    functions = []
    for name, size in zip(names, sizes, strict=True):
        found.add(NodeDraft(name, [str(state) for state in range(size)]))
    for scope, line in scopes:
        node_first = [scope[-1], *scope[:-1]]
        draft, parents = importing.family(found, [names[index] for index in node_first], line)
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


def _read_scope(words: _Words, count: int) -> list[int]:
    size = words.whole_number("the number of variables in a scope", 1, count)
    return [words.whole_number("the index of a variable", 0, count - 1) for _ in range(size)]


def _is_by_pgmpy(functions: list[_Function]) -> bool:
    """Whether the rows sum to 1 better in pgmpy's order.

    Where both orders do, the standard holds.
    """
    standard_tables: list[Floats] = []
    pgmpy_tables: list[Floats] = []
    for draft, parents, table in functions:
        values = np.clip(importing.numbers(draft, table), -1, 2)  # keeps the sums finite
        shape = [len(node.states) for node in (*parents, draft) if len(node.states) > 1]
        standard_tables.append(values.reshape(-1, len(draft.states)))
        pgmpy_tables.append(values.reshape(shape, order="F").reshape(-1, len(draft.states)))
    standard_errors = _sum_errors(standard_tables)
    pgmpy_errors = _sum_errors(pgmpy_tables)

    standard_bad_rows = np.count_nonzero(standard_errors > _TOLERATED_SUM_ERROR)
    pgmpy_bad_rows = np.count_nonzero(pgmpy_errors > _TOLERATED_SUM_ERROR)
    fits_far_better = pgmpy_errors.max() < standard_errors.max() / 100 - 1e-8
    if pgmpy_bad_rows < standard_bad_rows or fits_far_better:
        return True
    fits_as_well = pgmpy_errors.max() <= standard_errors.max() + 1e-6
    if fits_as_well:
        both_readings = zip(functions, standard_tables, pgmpy_tables, strict=True)
        ambiguous = [
            function.draft.name
            for function, standard, pgmpy in both_readings
            if not np.allclose(standard, pgmpy)
        ]
        importing.warn_of_nodes(
            ambiguous,
            "read in UAI's standard order, though pgmpy's would fit too. "
            "If pgmpy wrote the file, have it write BIF",
        )
    return False


def _sum_errors(tables: list[Floats]) -> Floats:
    """How far each row of the tables is from summing to 1."""
    errors: Floats = np.abs(np.concatenate([table.sum(axis=1) for table in tables]) - 1)
    return errors


def _warn_of_comments(functions: list[_Function], by_pyagrum: bool) -> None:
    """Say which order was taken, since the sums cannot tell pyAgrum's from the standard."""
    if by_pyagrum:
        message = (
            "read with the first parent fastest, as the comments are pyAgrum's. "
            "If it did not write the file, remove them"
        )
    else:
        message = (
            "read in UAI's standard order. "
            "If pyAgrum wrote the file, whose order differs, have it write BIF"
        )
    names = [function.draft.name for function in functions if len(function.parents) > 1]
    importing.warn_of_nodes(names, message)


def write_uai(network: Network) -> str:
    """The text of a UAI file in the standard order. It holds only the means, and no names."""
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
