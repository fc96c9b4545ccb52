"""Writes a kernel's arguments as 64-bit words, and reads them back."""

import ctypes
import struct
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import count, islice
from types import SimpleNamespace
from typing import Any

import numpy as np

#: None, `int`, `float`, an array's (dtype, dimensions), or a named tuple's (class, kinds of its fields).
Kind = Any
#: A kernel that is ready to run. It takes the address of its arguments' words.
Code = Callable[[int], int]


def flatten(values: Iterable[Any]) -> tuple[tuple[Kind, ...], "array[int]"]:
    """An array becomes its address and its shape, so it must outlive the words."""
    words: list[int] = []
    return _add(values, words), array("q", words)


def _add(values: Iterable[Any], words: list[int]) -> tuple[Kind, ...]:
    kinds: list[Kind] = []
    for value in values:
        if isinstance(value, np.ndarray) and value.flags.c_contiguous:
            kinds.append((value.dtype, value.ndim))
            words += (_address_of(value), *value.shape)
        elif isinstance(value, int):
            kinds.append(int)
            words.append(value)
        elif isinstance(value, float):
            kinds.append(float)
            words += struct.unpack("q", struct.pack("d", value))
        elif isinstance(value, tuple):
            kinds.append((type(value), _add(value, words)))
        elif value is None:
            kinds.append(None)
        else:
            raise TypeError(f"a kernel cannot take this {type(value).__name__}")
    return tuple(kinds)


def _address_of(values: Any) -> int:
    """NumPy's own way takes three times as long, but serves any array."""
    is_usual = values.flags.writeable and values.size
    return (
        ctypes.addressof(ctypes.c_char.from_buffer(values)) if is_usual else int(values.ctypes.data)
    )


def unflatten(kinds: Iterable[Kind], address: int) -> list[Any]:
    """The arguments as machine code sees them: a bool is an int, and each array is a writable view."""
    pointer = ctypes.cast(address, ctypes.POINTER(ctypes.c_int64))
    words = (pointer[index] for index in count())
    return [_take(kind, words) for kind in kinds]


def _take(kind: Kind, words: Iterator[int]) -> Any:
    if kind is None:
        return None
    if kind is int:
        return next(words)
    if kind is float:
        return struct.unpack("d", struct.pack("q", next(words)))[0]
    if isinstance(kind[0], np.dtype):
        layout = {
            "data": (next(words), False),
            "shape": tuple(islice(words, kind[1])),
            "typestr": kind[0].str,
        }
        return np.asarray(SimpleNamespace(__array_interface__=layout)).view(kind[0])
    return tuple.__new__(kind[0], [_take(field, words) for field in kind[1]])


def numba_type(kind: Kind) -> Any:
    from numba import typeof

    return typeof(_example(kind))


def _example(kind: Kind) -> Any:
    if kind is None:
        return None
    if kind in (int, float):
        return np.int64(0) if kind is int else 0.0
    if isinstance(kind[0], np.dtype):
        return np.empty((2,) * kind[1], kind[0])
    return tuple.__new__(kind[0], map(_example, kind[1]))
