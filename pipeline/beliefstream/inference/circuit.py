"""A small network's plan, unrolled into a fixed list of multiplications that fits every case.

Findings do not slice the tables here. They come in as a likelihood for each state, so the derivative of P(e) by
that likelihood gives the state's posterior, and the derivative by a parameter its gradient.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.plan import IN_LEFT, IN_RESULT, IN_RIGHT, NO_ROW, Plan
from beliefstream.network.model import Integers

#: Each line says `work[out] = work[start] + work[left] * work[right]`.
Tape = NDArray[np.int32]
# The first places of the workspace. SEED is ∂/∂P(e) of what the backward tape differentiates.
ZERO, UNIT, MINUS_UNIT, SEED, FIRST_PARAMETER = range(5)


class Circuit(NamedTuple):
    """Places in a workspace of `size`. A value's derivative is `shift` after it."""

    forward: Tape
    backward: Tape
    #: Where the likelihoods of each variable start, and then where the last one's end.
    likelihoods: Integers
    #: For each variable, 1 if it has no finding.
    unobserved: int
    probability: int
    shift: int
    size: int


class _Product(NamedTuple):
    """The places of each multiplication that makes a tensor, and the tensors that it is made of."""

    out: Integers
    left: Integers
    right: Integers
    operands: tuple[int, ...] = ()


def unroll(plan: Plan, parameters: int, targets: Sequence[int], with_gradients: bool) -> Circuit:
    """The backward tape reaches the likelihoods of the `targets`, and `with_gradients` adds to each parameter's sum."""
    tables = plan.tables
    variables = len(plan.tables.sizes)
    likelihoods = (
        FIRST_PARAMETER + parameters + len(tables.constants) + np.cumsum([0, *tables.sizes])
    )
    unobserved = int(likelihoods[-1])
    products = list(_products(plan, parameters, likelihoods, unobserved + variables))
    root = int(products[-1].out[0])
    shift = root + 1

    is_wanted = [with_gradients or variable in targets for variable in range(variables)]
    for product in products[variables:]:
        is_wanted.append(any(is_wanted[operand] for operand in product.operands))
    backward = [_sums(np.array([shift + root]), SEED, UNIT)]
    for out, left, right, operands in reversed(products[variables:]):
        for operand, own, other in zip(operands, (left, right), (right, left), strict=False):
            backward += [_sums(shift + own, shift + out, other)] if is_wanted[operand] else []
    backward += [
        _sums(shift + right, shift + out, left)
        for out, left, right, _ in map(products.__getitem__, targets)
    ]
    if with_gradients:
        backward += _gradients(plan, products, likelihoods, shift)
    forward = np.concatenate([_sums(out, left, right) for out, left, right, _ in products])
    return Circuit(
        forward, np.concatenate(backward), likelihoods, unobserved, root, shift, 2 * shift
    )


def _products(plan: Plan, parameters: int, likelihoods: Integers, free: int) -> Iterator[_Product]:
    """For each tensor in turn: the tables times their likelihoods, the constant 1, and the steps' results."""
    tables = plan.tables
    steps = plan.steps
    starts = []
    for variable, size in enumerate(tables.sizes.tolist()):
        members = slice(*tables.scope_start[variable : variable + 2])
        scope = tables.scope[members].tolist()
        layout = tables.layout[members].tolist()
        rows = np.arange(tables.sizes[scope].prod()).reshape(tables.sizes[scope])
        entries = rows.transpose([scope.index(member) for member in reversed(layout)]).ravel()
        source = (
            FIRST_PARAMETER
            + tables.source[variable]
            + (parameters if tables.first_row[variable] == NO_ROW else 0)
        )
        yield _Product(
            free + np.arange(len(entries)), source + entries, likelihoods[variable] + entries % size
        )
        starts.append(free)
        free += len(entries)
    yield _Product(np.array([free]), np.array([UNIT]), np.array([UNIT]))
    starts.append(free)
    free += 1
    for step, operands in enumerate(zip(steps.left.tolist(), steps.right.tolist(), strict=True)):
        axes = slice(*steps.axis_start[step : step + 2])
        sizes = tables.sizes[steps.axis_variable[axes]]
        holders = steps.axis_holders[axes]
        left, right, out = (
            _positions(sizes, holders & tensor > 0) for tensor in (IN_LEFT, IN_RIGHT, IN_RESULT)
        )
        yield _Product(
            free + out, starts[operands[0]] + left, starts[operands[1]] + right, operands
        )
        starts.append(free)
        free += int(out[-1]) + 1


def _positions(sizes: Integers, is_held: NDArray[np.bool_]) -> Integers:
    """For each combination of a step's axes, the entry of a tensor that holds some of them."""
    positions = np.zeros(1, dtype=np.int64)
    stride = 1
    for size, held in zip(sizes.tolist(), is_held.tolist(), strict=True):
        positions = (np.arange(size)[:, None] * stride * held + positions).ravel()
        stride *= size if held else 1
    return positions


def _gradients(
    plan: Plan, products: Sequence[_Product], likelihoods: Integers, shift: int
) -> Iterator[Tape]:
    """A barren family gets zeros, as from the kernel that learns. Its likelihoods, all 1, are lowered to 0 for that."""
    tables = plan.tables
    is_barren = int(likelihoods[-1])
    for variable in tables.children_first.tolist():
        parents = (
            is_barren
            + tables.scope[tables.scope_start[variable] : tables.scope_start[variable + 1] - 1]
        )
        yield _tape(parents, ZERO, parents, is_barren + variable)
        if tables.first_row[variable] != NO_ROW:
            own = np.arange(*likelihoods[variable : variable + 2])
            (out, left, right, _) = products[variable]
            yield _tape(shift + own, own, MINUS_UNIT, is_barren + variable)
            yield _tape(shift + left, shift + left, shift + out, shift + right)


def _sums(out: Integers, left: Integers | int, right: Integers | int) -> Tape:
    """Each place of `out` becomes the sum of its products. The places take turns, so that none waits for itself."""
    order = np.argsort(out, kind="stable").reshape(-1, np.count_nonzero(out == out[0])).T
    tape = _tape(out, out, left, right)[order.ravel()]
    tape[: order.shape[1], 1] = ZERO
    return tape


def _tape(out: Integers, *others: Integers | int) -> Tape:
    tape = np.empty((len(out), 4), dtype=np.int32)
    tape[:, 0], tape[:, 1], tape[:, 2], tape[:, 3] = out, *others
    return tape
