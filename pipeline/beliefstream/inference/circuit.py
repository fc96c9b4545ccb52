"""Unrolls a small network's plan into an arithmetic circuit, which is the same for every case.

Findings do not slice the tables here. They come in as a likelihood for each state. The derivative
of P(e) by that likelihood gives the state's posterior, and the derivative by a parameter gives its
gradient. vectorized.py runs the circuit.

The workspace holds, in order: four constants, the parameters, the gates' fixed tables, the
likelihoods, a flag for each variable, and the tensors. Their derivatives follow in the same order.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.plan import IN_LEFT, IN_RESULT, IN_RIGHT, NO_ROW, Plan
from beliefstream.network.model import Integers

#: A list of instructions. Each line (out, start, left, right) stands for `work[out] = work[start] +
#: work[left] * work[right]`.
Tape = NDArray[np.int32]
# The first places of the workspace. The backward tape multiplies every derivative by SEED, so a
# seed of 1/P(e) gives the derivatives of ln P(e).
ZERO, UNIT, MINUS_UNIT, SEED, FIRST_PARAMETER = range(5)


class Circuit(NamedTuple):
    """Two tapes, and places in their workspace. A derivative is `shift` after its value."""

    forward: Tape
    backward: Tape
    #: Where the likelihoods of each variable start, and then where the last one's end.
    likelihoods: Integers
    #: Where the flags start that are 1 for each variable with no finding.
    unobserved: int
    probability: int
    shift: int
    size: int


class _Product(NamedTuple):
    """How one tensor is made: the places of each multiplication, and the tensors multiplied."""

    out: Integers
    left: Integers
    right: Integers
    operands: tuple[int, ...] = ()


def unroll(plan: Plan, parameters: int, targets: Sequence[int], with_gradients: bool) -> Circuit:
    """Unroll a plan for a network with this many flat `parameters`.

    The backward tape computes the derivatives by the likelihoods of the `targets`.
    `with_gradients`, it also adds each parameter's derivative to a running sum.
    """
    tables = plan.tables
    variables = len(plan.tables.sizes)
    first_likelihood = FIRST_PARAMETER + parameters + len(tables.constants)
    likelihoods = first_likelihood + np.cumsum([0, *tables.sizes])
    unobserved = int(likelihoods[-1])
    products = list(_products(plan, parameters, likelihoods, unobserved + variables))
    root = int(products[-1].out[0])
    shift = root + 1

    # A tensor's derivative is wanted if a wanted table went into it.
    is_wanted = [with_gradients or variable in targets for variable in range(variables)]
    for product in products[variables:]:
        is_wanted.append(any(is_wanted[operand] for operand in product.operands))
    backward = [_sums(np.array([shift + root]), SEED, UNIT)]
    for out, left, right, operands in reversed(products[variables:]):
        for operand, own, other in zip(operands, (left, right), (right, left), strict=False):
            if is_wanted[operand]:
                backward.append(_sums(shift + own, shift + out, other))
    for target in targets:
        out, table, likelihood, _ = products[target]
        backward.append(_sums(shift + likelihood, shift + out, table))
    if with_gradients:
        backward += _gradients(plan, products, likelihoods, shift)
    forward = [_sums(out, left, right) for out, left, right, _ in products]
    return Circuit(
        forward=np.concatenate(forward),
        backward=np.concatenate(backward),
        likelihoods=likelihoods,
        unobserved=unobserved,
        probability=root,
        shift=shift,
        size=2 * shift,
    )


def _products(plan: Plan, parameters: int, likelihoods: Integers, free: int) -> Iterator[_Product]:
    """Yield how each tensor is made, and give the tensors places from `free` on.

    First come the tables times their likelihoods, then the constant 1, then the steps' results.
    """
    tables = plan.tables
    steps = plan.steps
    starts = []
    for variable, size in enumerate(tables.sizes.tolist()):
        members = slice(*tables.scope_start[variable : variable + 2])
        scope = tables.scope[members].tolist()
        layout = tables.layout[members].tolist()
        rows = np.arange(tables.sizes[scope].prod()).reshape(tables.sizes[scope])
        entries = rows.transpose([scope.index(member) for member in reversed(layout)]).ravel()
        source = FIRST_PARAMETER + tables.source[variable]
        if tables.first_row[variable] == NO_ROW:
            source += parameters  # the fixed tables come after the parameters
        yield _Product(
            out=free + np.arange(len(entries)),
            left=source + entries,
            right=likelihoods[variable] + entries % size,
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
            _positions(sizes, (holders & tensor) > 0) for tensor in (IN_LEFT, IN_RIGHT, IN_RESULT)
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
    """The tapes that add each parameter's derivative to its sum.

    A barren family must get zeros, as it does from the learning kernel. So the flag "unobserved" of
    each variable is multiplied by those of its children, which leaves 1 only if it is barren. That
    is subtracted from its likelihoods, which are all 1 then.
    """
    tables = plan.tables
    is_barren = int(likelihoods[-1])
    for variable in tables.children_first.tolist():
        scope = tables.scope[tables.scope_start[variable] : tables.scope_start[variable + 1]]
        parents = is_barren + scope[:-1]
        yield _tape(parents, ZERO, parents, is_barren + variable)
        if tables.first_row[variable] != NO_ROW:
            own = np.arange(*likelihoods[variable : variable + 2])
            out, left, right, _ = products[variable]
            yield _tape(shift + own, own, MINUS_UNIT, is_barren + variable)
            yield _tape(shift + left, shift + left, shift + out, shift + right)


def _sums(out: Integers, left: Integers | int, right: Integers | int) -> Tape:
    """A tape that sets each place in `out` to the sum of its products.

    The places take turns, so that no instruction has to wait for the one just before it.
    """
    terms_per_place = np.count_nonzero(out == out[0])
    order = np.argsort(out, kind="stable").reshape(-1, terms_per_place).T
    tape = _tape(out, out, left, right)[order.ravel()]
    tape[: order.shape[1], 1] = ZERO  # each sum's first term starts from 0
    return tape


def _tape(
    out: Integers, start: Integers | int, left: Integers | int, right: Integers | int
) -> Tape:
    tape = np.empty((len(out), 4), dtype=np.int32)
    for column, places in enumerate((out, start, left, right)):
        tape[:, column] = places
    return tape
