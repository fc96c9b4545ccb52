"""A small kernel that takes every kind of argument."""

from typing import NamedTuple

import numpy as np

from beliefstream import jit


class Inner(NamedTuple):
    factor: float
    values: np.ndarray


class Pair(NamedTuple):
    first: int
    second: int


class Outer(NamedTuple):
    inner: Inner
    absent: None
    pair: Pair


@jit.kernel
def _scaled(inner, row):
    return inner.factor * inner.values[row, 1]


@jit.entry_kernel
def fill(outer, flag, nothing, out) -> int:
    for row in range(len(out)):
        out[row] = _scaled(outer.inner, row) / outer.pair.second
    return outer.pair.first + flag + len(nothing)


def assert_it_runs(dtype=np.float64):
    values, out = np.arange(6).astype(dtype).reshape(3, 2), np.zeros(3)
    values.flags.writeable = False
    assert fill(Outer(Inner(-0.5, values), None, Pair(2**40, 2)), True, np.zeros(0), out) == 2**40 + 1
    assert out.tolist() == [-0.25, -0.75, -1.25]
