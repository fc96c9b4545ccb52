"""The memory in which a kernel runs one plan, which models of the same structure share.

It holds nothing of a model between two calls. So a worker with a thousand such models needs only
as many copies as it has threads at work.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from beliefstream.inference.compiler import Compiled
from beliefstream.inference.plan import FIRST_TENSOR, allocate_scratch


class WorkingMemory:
    """For one call of the kernel at a time."""

    def __init__(self, compiled: Compiled) -> None:
        self.scratch = allocate_scratch(compiled.plan, compiled.entries)
        #: A value and a derivative for each entry. The two number types share the memory.
        self.wide = np.empty(2 * (compiled.entries + FIRST_TENSOR), dtype=np.complex128)
        self.plain = self.wide.view(np.float64)


class MemoryLender:
    """Lends working memory for one plan to any thread. Get it from `lender_for`."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._idle = [WorkingMemory(compiled)]

    @contextmanager
    def lending(self) -> Iterator[WorkingMemory]:
        """After an exception the memory is not lent again, as its caches may be half written."""
        try:
            memory = self._idle.pop()
        except IndexError:
            memory = WorkingMemory(self._compiled)
        yield memory
        self._idle.append(memory)

    def __reduce__(self) -> tuple[Any, ...]:
        return lender_for, (self._compiled,)


# By the id of the plan, which stays its own for as long as the lender holds the plan.
_LENDERS = WeakValueDictionary[int, MemoryLender]()


def lender_for(compiled: Compiled) -> MemoryLender:
    """The one lender of this plan. Its memory is freed with the last model that uses it."""
    return _LENDERS.get(id(compiled)) or _LENDERS.setdefault(id(compiled), MemoryLender(compiled))
