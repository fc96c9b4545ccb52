"""Describes a kernel's arguments, and writes them as the 64-bit words that machine code reads."""

import ctypes
import struct
from array import array
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

#: The type of an argument, told without Numba. It is None, `int`, `float`, an array's (dtype,
#: number of dimensions), or a named tuple's (class, kinds of its fields).
Kind = Any
Words: TypeAlias = "array[int]"
#: A kernel that is ready to run. It gets its arguments both as they are and as words, since machine
#: code reads the words and the fallbacks read the objects.
Code = Callable[[tuple[Any, ...], Words], int]


def flatten(values: Iterable[Any]) -> tuple[tuple[Kind, ...], Words]:
    """Return the kinds of some arguments, and their words.

    An array is written as its address and its shape, so it must outlive the words.
    """
    words: list[int] = []
    kinds = _append_words(values, words)
    return kinds, array("q", words)


def is_array(kind: Kind) -> bool:
    """Whether this is the kind of an array."""
    return isinstance(kind, tuple) and isinstance(kind[0], np.dtype)


def is_named_tuple(kind: Kind) -> bool:
    """Whether this is the kind of a named tuple."""
    return isinstance(kind, tuple) and not is_array(kind)


def tuple_classes(kinds: Iterable[Kind]) -> Iterator[type]:
    """The class of each named tuple among these kinds, at any depth."""
    for kind in kinds:
        if is_named_tuple(kind):
            tuple_class, fields = kind
            yield tuple_class
            yield from tuple_classes(fields)


def numba_type(kind: Kind) -> Any:
    """The type that Numba itself gives to a value of this kind."""
    from numba import typeof

    return typeof(_example(kind))


def _append_words(values: Iterable[Any], words: list[int]) -> tuple[Kind, ...]:
    kinds: list[Kind] = []
    for value in values:
        if isinstance(value, np.ndarray) and value.flags.c_contiguous:
            kinds.append((value.dtype, value.ndim))
            words.append(_address_of(value))
            words += value.shape
        elif isinstance(value, int):
            kinds.append(int)
            words.append(value)
        elif isinstance(value, float):
            kinds.append(float)
            words += struct.unpack("q", struct.pack("d", value))
        elif isinstance(value, tuple):
            kinds.append((type(value), _append_words(value, words)))
        elif value is None:
            kinds.append(None)
        else:
            raise TypeError(f"a kernel cannot take this {type(value).__name__}")
    return tuple(kinds)


def _address_of(values: Any) -> int:
    if values.flags.writeable and values.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(values))
    # NumPy's own way serves any array, but takes three times as long.
    return int(values.ctypes.data)


def _example(kind: Kind) -> Any:
    if kind is None:
        return None
    if kind is int:
        return np.int64(0)
    if kind is float:
        return 0.0
    if is_array(kind):
        dtype, dimensions = kind
        return np.empty((2,) * dimensions, dtype)
    tuple_class, fields = kind
    return tuple.__new__(tuple_class, map(_example, fields))
