"""Potentials: non-negative functions of a few variables.

They are stored as logarithms, so no case can underflow.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from operator import mul

import numpy as np

from beliefstream.network.model import Floats


@dataclass(frozen=True)
class Potential:
    """`logs` has an axis for each of the sorted `variables`. A variable is a node's position."""

    variables: tuple[int, ...]
    logs: Floats

    @staticmethod
    def of(variables: Sequence[int], values: Floats) -> Potential:
        """From plain numbers, whose axes are the `variables` in any order."""
        with np.errstate(divide="ignore"):
            logs = np.log(values)
        return Potential(tuple(sorted(variables)), logs.transpose(np.argsort(variables)))

    def __mul__(self, other: Potential) -> Potential:
        return self._join(other, np.add)

    def __add__(self, other: Potential) -> Potential:
        return self._join(other, np.logaddexp)

    def sum_to(self, kept: Collection[int]) -> Potential:
        """Sum over every variable but these."""
        axes = tuple(axis for axis, variable in enumerate(self.variables) if variable not in kept)
        if not axes:
            return self
        remaining = tuple(variable for variable in self.variables if variable in kept)
        return Potential(remaining, np.asarray(np.logaddexp.reduce(self.logs, axis=axes)))

    def sum_out(self, variable: int) -> Potential:
        """Sum over one variable."""
        return self.sum_to(set(self.variables) - {variable})

    def log_total(self) -> float:
        """The logarithm of the sum of all entries."""
        return float(self.sum_to(()).logs)

    def over(self, log_divisor: float) -> Potential:
        """Divide by the number that has this logarithm."""
        return Potential(self.variables, self.logs - log_divisor)

    def values(self, order: Sequence[int]) -> Floats:
        """Plain numbers, with the axes in the given order."""
        axes = [self.variables.index(variable) for variable in order]
        with np.errstate(over="ignore"):
            return np.exp(self.logs.transpose(axes))

    def _join(self, other: Potential, operation: Callable[[Floats, Floats], Floats]) -> Potential:
        variables = tuple(sorted({*self.variables, *other.variables}))
        logs = operation(self._spread(variables), other._spread(variables))
        return Potential(variables, np.asarray(logs))

    def _spread(self, variables: Sequence[int]) -> Floats:
        sizes = dict(zip(self.variables, self.logs.shape, strict=True))
        return self.logs.reshape([sizes.get(variable, 1) for variable in variables])


ONE = Potential((), np.zeros(()))


def product(tables: Iterable[Potential]) -> Potential:
    """The product of any number of potentials."""
    return reduce(mul, tables, ONE)


def all_but_each(
    tables: Sequence[Potential],
    combine: Callable[[Potential, Potential], Potential] = mul,
    neutral: Potential = ONE,
) -> list[Potential]:
    """For each table, all the others combined: in linear time, and with no division."""
    before = list(accumulate(tables[:-1], combine, initial=neutral))
    after = list(accumulate(tables[:0:-1], combine, initial=neutral))
    return [combine(before[position], after[-1 - position]) for position in range(len(tables))]
