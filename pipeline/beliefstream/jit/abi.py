"""Teaches Numba to read arguments from the words that `arguments.flatten` wrote. Importing it does that.

A named tuple stays where it is, and a kernel holds its address. Numba's own tuples would hand hundreds of words to
each call, and optimizing those away again lengthens the wait for a first run.
"""

from itertools import accumulate
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model
from numba.np.arrayobj import populate_array

from beliefstream.jit.arguments import Kind, numba_type

WORD = ir.IntType(64)


class _Fields(types.Type):  # type: ignore[misc]
    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.places = dict(
            zip(kind[0]._fields, zip(kind[1], starts_of(kind[1]), strict=False), strict=True)
        )
        super().__init__(f"{kind[0].__name__}{_numbers.setdefault(kind, len(_numbers))}")


# Tells apart the types of one class, in names that stay short.
_numbers: dict[Kind, int] = {}


def type_of(kind: Kind) -> Any:
    return _Fields(kind) if _is_tuple(kind) else numba_type(kind)


def starts_of(kinds: tuple[Kind, ...]) -> list[int]:
    """Where the words of each start, and then where the last one's end."""
    return list(accumulate(map(_size_of, kinds), initial=0))


def read(context: Any, builder: Any, kind: Kind, words: Any, start: int) -> Any:
    """Emit the code that makes a value of the words from `start` on."""

    def word(at: int) -> Any:
        loaded = builder.load(builder.gep(words, [WORD(start + at)], inbounds=True))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if kind is None:
        return context.get_dummy_value()
    if _is_tuple(kind):
        return builder.gep(words, [WORD(start)], inbounds=True)
    own = numba_type(kind)
    if not isinstance(own, types.Array):
        return builder.bitcast(word(0), context.get_value_type(own))
    array = context.make_array(own)(context, builder)
    shape = [word(1 + axis) for axis in range(own.ndim)]
    strides = [WORD(kind[0].itemsize)]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    populate_array(
        array, builder.inttoptr(word(0), array.data.type), shape, strides, strides[-1], None
    )
    return array._getvalue()


def _is_tuple(kind: Kind) -> bool:
    return isinstance(kind, tuple) and isinstance(kind[1], tuple)


def _size_of(kind: Kind) -> int:
    if _is_tuple(kind):
        return starts_of(kind[1])[-1]
    return 1 + kind[1] if isinstance(kind, tuple) else int(kind is not None)


@register_model(_Fields)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, own: _Fields) -> None:
        super().__init__(manager, own, WORD.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = _Fields

    def generic_resolve(self, own: _Fields, name: str) -> Any:
        return type_of(own.places[name][0]) if name in own.places else None


def _read_field(context: Any, builder: Any, own: _Fields, words: Any, name: str) -> Any:
    kind, start = own.places[name]
    return read(context, builder, kind, words, start)


lower_getattr_generic(_Fields)(_read_field)
