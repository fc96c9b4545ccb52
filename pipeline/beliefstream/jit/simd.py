"""Arithmetic on several numbers at once, which Numba would not vectorize by itself. Each lane rounds as if alone.

This is what the interpreter runs, and simd_instructions.py is what is compiled in its place. A vector takes
`+ - * /`, comparisons and `abs`, with another or with a number. A mask is a vector of truths, and takes `& | ~`.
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


class _Values(np.ndarray[Any, Any]):
    """As in compiled code, a vector is a value: nothing changes it in place."""

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index).copy()

    def __setitem__(self, index: Any, value: Any) -> None:
        np.asarray(self)[index] = value  # NumPy would write to the copy

    def _anew(self, _: Any) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __iand__ = __ior__ = _anew


def vectors(*shape: int, dtype: type = np.float64) -> NDArray[Any]:
    """Zeros with a last axis of `LANES`, each run of which is within one line of the processor's cache."""
    size = int(np.prod(shape)) * LANES
    room: NDArray[Any] = np.zeros(size + LANES, dtype)
    return room[-room.ctypes.data // 8 % LANES :][:size].reshape(*shape, LANES)


def as_vectors(array: NDArray[Any]) -> Vectors:
    """A view of what `vectors` made."""
    return array.view(_Values)


def each(value: Any) -> Vector:
    return np.full(LANES, value).view(_Values)


def counting_from(first: int) -> Vector:
    return np.arange(first, first + LANES).view(_Values)


@kernel
def next_of(first: int, stop: int) -> Vector:
    """A number for each lane from `first` on. The last before `stop` fills the lanes that are left."""
    numbers = counting_from(first)
    return where(numbers < stop, numbers, stop - 1)


def where(mask: Mask, if_true: Vector, if_false: Vector) -> Vector:
    return np.asarray(np.where(mask, if_true, if_false)).view(_Values)


def root(vector: Vector) -> Vector:
    return np.sqrt(vector)


def how_many(mask: Mask) -> int:
    return int(np.count_nonzero(mask))


def largest(integers: Vector) -> int:
    return int(integers.max())


def gather(array: NDArray[Any], places: Vector) -> Vector:
    """The places count through the whole array. Numbers come in 64 bits."""
    return (
        array.take(places)
        .astype({"f": np.float64, "i": np.int64, "b": np.bool_}[array.dtype.kind])
        .view(_Values)
    )


def gather_pairs(array: NDArray[Any], lines: Vector) -> tuple[Vector, Vector]:
    """Both columns of an array that has two."""
    return gather(array, 2 * lines), gather(array, 2 * lines + 1)


def scatter_pairs(array: NDArray[Any], lines: Vector, first: Vector, second: Vector) -> None:
    array[lines, 0] = first
    array[lines, 1] = second


def scatter(array: NDArray[Any], places: Vector, values: Vector) -> None:
    array.put(places, values)
