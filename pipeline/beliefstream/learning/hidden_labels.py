"""Diagnoses a node with its own finding hidden, in the same pass that learns the case.

To score a case, its label must be hidden, and to learn it, the label must be seen. So each question
becomes an extra line of the kernel's batch: a copy of the case, with that node unobserved and a
weight of zero, just before the case itself.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from beliefstream.cases.encoded import EncodedCases
from beliefstream.common.errors import CaseError
from beliefstream.network.model import Floats, Integers

#: For some nodes, the rising rows of the cases in which to diagnose that node with its own finding
#: hidden.
Questions = Mapping[str, Integers]


class Interleaving:
    """Where each case and each question stands among the lines that the kernel runs."""

    def __init__(self, questions: Questions, count: int) -> None:
        self._questions = questions
        case_rows = np.concatenate([*questions.values(), np.arange(count)])
        self._order = np.argsort(case_rows, kind="stable")
        ends = np.cumsum([len(rows) for rows in questions.values()])
        *question_lines, case_lines = np.split(np.argsort(self._order), ends)
        self._question_lines = dict(zip(questions, question_lines, strict=True))
        #: For each case, its own line.
        self.case_lines: Integers = case_lines
        self._case_of_line = case_rows[self._order]

    def lines(self, copies: Sequence[EncodedCases], cases: EncodedCases) -> EncodedCases:
        """The kernel's batch, from the `copies` for each node of the questions, and the cases."""
        return joined([*copies, cases]).taken(self._order)

    def errors_by_line(self, errors: Mapping[int, CaseError]) -> dict[int, CaseError]:
        """The cases' errors, each at its case's own line."""
        return {int(self.case_lines[row]): error for row, error in errors.items()}

    def errors_by_row(self, errors: Mapping[int, CaseError]) -> dict[int, CaseError]:
        """The inverse of `errors_by_line`. The error of a question is not its case's."""
        found = {}
        for line, error in errors.items():
            row = int(self._case_of_line[line])
            if self.case_lines[row] == line:
                found[row] = error
        return found

    def lines_of(self, name: str, rows: Integers) -> Integers:
        """The lines of the questions about a node in these cases."""
        return self._question_lines[name][np.searchsorted(self._questions[name], rows)]


def joined(parts: Sequence[EncodedCases]) -> EncodedCases:
    """Cases from one batch, whose likelihoods they share, one part after the other."""
    findings, likelihoods, *others = zip(*parts, strict=True)
    return EncodedCases(np.concatenate(findings), likelihoods[0], *map(np.concatenate, others))


def blank_out(posteriors: Floats, errors: Mapping[int, CaseError]) -> None:
    """Put NaN in the lines that could not be run."""
    posteriors[list(errors)] = math.nan
