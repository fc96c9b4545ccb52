"""SIMD for kernels: arithmetic on `LANES` numbers at once, where Numba would not vectorize.

The functions here are what the interpreter runs. simd_instructions.py has the instructions that are
compiled in their place. Each lane rounds as it would alone.

A vector takes `+ - * /`, comparisons and `abs`, with another vector or with a number. A mask is a
vector of truth values, and takes `& | ~`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.jit import kernel

LANES = 8

Vector = Any
Mask = Any
#: An array whose entries are vectors.
Vectors = Any


class _ValueArray(np.ndarray[Any, Any]):
    """An array that behaves as vectors do in compiled code: reads copy, and `+=` rebinds."""

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index).copy()

    def __setitem__(self, index: Any, value: Any) -> None:
        np.asarray(self)[index] = value  # NumPy would write to the copy

    def _not_in_place(self, _: Any) -> Any:
        return NotImplemented  # so Python falls back to the operator that makes a new array

    __iadd__ = __isub__ = __imul__ = __iand__ = __ior__ = _not_in_place


def vectors(*shape: int, dtype: type = np.float64) -> NDArray[Any]:
    """Allocate zeros of this shape plus a last axis of `LANES`, aligned to cache lines."""
    size = int(np.prod(shape)) * LANES
    room: NDArray[Any] = np.zeros(size + LANES, dtype)
    start = (-room.ctypes.data // 8) % LANES  # in numbers of 8 bytes
    return room[start : start + size].reshape(*shape, LANES)


def as_vectors(array: NDArray[Any]) -> Vectors:
    """View an array from `vectors` as one whose entries are vectors, without its last axis."""
    return array.view(_ValueArray)


def each(value: Any) -> Vector:
    """A vector with this value in each lane."""
    return np.full(LANES, value).view(_ValueArray)


def counting_from(first: int) -> Vector:
    """The vector of `first`, `first + 1` and so on."""
    return np.arange(first, first + LANES).view(_ValueArray)


@kernel
def next_of(first: int, stop: int) -> Vector:
    """The next indices of `range(first, stop)`, one in each lane. Spare lanes repeat the last."""
    numbers = counting_from(first)
    return where(numbers < stop, numbers, stop - 1)


def where(mask: Mask, if_true: Vector, if_false: Vector) -> Vector:
    """Choose between two values in each lane. Both are computed first."""
    return np.asarray(np.where(mask, if_true, if_false)).view(_ValueArray)


def root(vector: Vector) -> Vector:
    """The square root of each lane."""
    return np.sqrt(vector)


def how_many(mask: Mask) -> int:
    """The number of lanes that are true."""
    return int(np.count_nonzero(mask))


def largest(integers: Vector) -> int:
    """The largest value in any lane."""
    return int(integers.max())


def gather(array: NDArray[Any], places: Vector) -> Vector:
    """Read one entry into each lane, widened to 64 bits. `places` index the flattened array."""
    dtype = {"f": np.float64, "i": np.int64, "b": np.bool_}[array.dtype.kind]
    return array.take(places).astype(dtype).view(_ValueArray)


def gather_pairs(array: NDArray[Any], lines: Vector) -> tuple[Vector, Vector]:
    """Read one line of a two-column array into each lane, and return both columns."""
    return gather(array, 2 * lines), gather(array, 2 * lines + 1)


def scatter_pairs(array: NDArray[Any], lines: Vector, first: Vector, second: Vector) -> None:
    """Write each lane's two values to a line of a two-column array."""
    array[lines, 0] = first
    array[lines, 1] = second


def scatter(array: NDArray[Any], places: Vector, values: Vector) -> None:
    """Write each lane to its place in the flattened array. If places repeat, the last lane wins."""
    array.put(places, values)
