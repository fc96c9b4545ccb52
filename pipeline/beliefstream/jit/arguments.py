"""Writes a kernel's arguments as 64-bit words, which `compiling` reads back."""

import struct
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np

#: `int`, `float`, an array's (dtype, dimensions), or a named tuple's (class, kinds of its fields).
Kind = Any


def flatten(values: Iterable[Any]) -> tuple[tuple[Kind, ...], "array[int]"]:
    """An array becomes its address and its shape, so it must outlive the words."""
    words: list[int] = []
    return _add(values, words), array("q", words)


def _add(values: Iterable[Any], words: list[int]) -> tuple[Kind, ...]:
    kinds: list[Kind] = []
    for value in values:
        if isinstance(value, np.ndarray) and value.flags.c_contiguous:
            kinds.append((value.dtype, value.ndim))
            words += (value.ctypes.data, *value.shape)
        elif isinstance(value, int):
            kinds.append(int)
            words.append(value)
        elif isinstance(value, float):
            kinds.append(float)
            words += struct.unpack("q", struct.pack("d", value))
        elif isinstance(value, tuple):
            kinds.append((type(value), _add(value, words)))
        else:
            raise TypeError(f"a kernel cannot take this {type(value).__name__}")
    return tuple(kinds)
