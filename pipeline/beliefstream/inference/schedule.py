"""Turns an elimination order into steps that each multiply two tensors and sum variables out."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

# Below this many products, one more step costs more than the work it would save.
_SMALL_STEP = 128
_PARTNERS_CONSIDERED = 16


class Schedule(NamedTuple):
    """The steps, as pairs of operands, with the variables of every tensor and the total costs.

    Tensors are numbered: first the factors, then the constant 1, then the result of each step.
    """

    scopes: list[frozenset[int]]
    steps: list[tuple[int, int]]
    products: int
    entries: int


def schedule(
    sizes: Sequence[int], scopes: Iterable[Sequence[int]], order: Sequence[int]
) -> Schedule:
    """The steps that eliminate the variables in this order from factors with these `scopes`."""
    builder = _Builder(sizes, scopes)
    for variable in order:
        builder.eliminate(variable)
    # One scalar is left for each connected part of the network. P(e) is their product.
    result, *scalars = [*sorted(builder.unused), builder.one]
    for scalar in scalars:
        result = builder.multiply(result, scalar)
    entries = sum(map(builder.size, builder.scopes))
    return Schedule(builder.scopes, builder.steps, builder.products, entries)


class _Builder:
    """Collects steps. `unused` are the tensors that are not yet an operand of any."""

    def __init__(self, sizes: Sequence[int], scopes: Iterable[Sequence[int]]) -> None:
        self.sizes = sizes
        self.scopes = [*map(frozenset, scopes), frozenset[int]()]
        self.one = len(self.scopes) - 1
        self.unused = set(range(self.one))
        self.steps: list[tuple[int, int]] = []
        self.products = 0
        # For each variable, the unused tensors that have it.
        self.holders: list[set[int]] = [set() for _ in sizes]
        for tensor, scope in enumerate(self.scopes):
            for variable in scope:
                self.holders[variable].add(tensor)

    def size(self, scope: Iterable[int]) -> int:
        return math.prod(self.sizes[variable] for variable in scope)

    def eliminate(self, variable: int) -> None:
        """Multiply the tensors that have this variable, two at a time, until one is left.

        The smallest goes first, with the partner that makes the smallest product. The variable is
        summed out as soon as a step has the only tensors that hold it.
        """
        bucket = sorted(map(self._by_size, self.holders[variable]))
        while len(bucket) > 1:
            smallest = bucket.pop(0)[1]
            scope = self._shared(smallest)
            growth = [
                self.size(scope | self._shared(other)) for _, other in bucket[:_PARTNERS_CONSIDERED]
            ]
            partner = bucket.pop(growth.index(min(growth)))[1]
            bisect.insort(bucket, self._by_size(self.multiply(smallest, partner)))

    def multiply(self, left: int, right: int) -> int:
        """Add a step that sums out each variable that no other tensor has. Return its result."""
        is_large = self.size(self.scopes[left] | self.scopes[right]) > _SMALL_STEP
        if is_large and self.one not in (left, right):
            left = self._summed(left)
            right = self._summed(right)
        union = self.scopes[left] | self.scopes[right]
        result = len(self.scopes)
        for variable in union:
            self.holders[variable] -= {left, right}
        self.scopes.append(frozenset(variable for variable in union if self.holders[variable]))
        for variable in self.scopes[result]:
            self.holders[variable].add(result)
        self.unused -= {left, right}
        self.unused.add(result)
        self.steps.append((left, right))
        self.products += self.size(union)
        return result

    def _shared(self, tensor: int) -> frozenset[int]:
        """The variables of a tensor that another unused tensor has too."""
        return frozenset(
            variable for variable in self.scopes[tensor] if len(self.holders[variable]) > 1
        )

    def _by_size(self, tensor: int) -> tuple[int, int]:
        return self.size(self._shared(tensor)), tensor

    def _summed(self, tensor: int) -> int:
        """The tensor with the variables that it alone has summed out, by a step if it has any."""
        if self._shared(tensor) == self.scopes[tensor]:
            return tensor
        return self.multiply(tensor, self.one)
