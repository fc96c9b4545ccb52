"""Teaches Numba to read arguments from the words that `arguments.flatten` wrote.

Importing this module registers one type, that of a named tuple passed by reference: the tuple stays
among the words, and a kernel holds its address. Numba's own tuples would hand hundreds of words to
each call, and optimizing those away again would lengthen the first run.
"""

from itertools import accumulate
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model
from numba.np.arrayobj import populate_array

from beliefstream.jit.arguments import Kind, is_array, is_named_tuple, numba_type

WORD = ir.IntType(64)

# Numba tells types apart by name. A number for each kind keeps the names distinct and short.
_type_numbers: dict[Kind, int] = {}


class _TupleReference(types.Type):  # type: ignore[misc]
    """The Numba type of a named tuple that is passed as the address of its first word."""

    def __init__(self, kind: Kind) -> None:
        tuple_class, field_kinds = kind
        offsets = word_offsets(field_kinds)[:-1]
        self.field_kinds = dict(zip(tuple_class._fields, field_kinds, strict=True))
        self.field_offsets = dict(zip(tuple_class._fields, offsets, strict=True))
        number = _type_numbers.setdefault(kind, len(_type_numbers))
        super().__init__(f"{tuple_class.__name__}{number}")


def type_of(kind: Kind) -> Any:
    """The Numba type that an argument of this kind has in machine code."""
    return _TupleReference(kind) if is_named_tuple(kind) else numba_type(kind)


def word_offsets(kinds: tuple[Kind, ...]) -> list[int]:
    """Where the words of each argument start, and then where those of the last one end."""
    return list(accumulate(map(_word_count, kinds), initial=0))


def emit_read(context: Any, builder: Any, kind: Kind, words: Any, offset: int) -> Any:
    """Emit the instructions that make a value of this kind from the words at `offset`."""

    def load_word(index: int) -> Any:
        loaded = builder.load(builder.gep(words, [WORD(offset + index)], inbounds=True))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if kind is None:
        return context.get_dummy_value()
    if is_named_tuple(kind):
        return builder.gep(words, [WORD(offset)], inbounds=True)
    if not is_array(kind):
        return builder.bitcast(load_word(0), context.get_value_type(numba_type(kind)))

    dtype, dimensions = kind
    array = context.make_array(numba_type(kind))(context, builder)
    shape = [load_word(1 + axis) for axis in range(dimensions)]
    item_size = WORD(dtype.itemsize)
    strides = [item_size]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    data = builder.inttoptr(load_word(0), array.data.type)
    populate_array(array, data, shape, strides, item_size, meminfo=None)
    return array._getvalue()


def _word_count(kind: Kind) -> int:
    if kind is None:
        return 0
    if is_named_tuple(kind):
        _, field_kinds = kind
        return word_offsets(field_kinds)[-1]
    if is_array(kind):
        _, dimensions = kind
        return 1 + int(dimensions)
    return 1


@register_model(_TupleReference)
class _PointerModel(models.PrimitiveModel):  # type: ignore[misc]
    """In machine code, the tuple is a pointer to words."""

    def __init__(self, manager: Any, reference: _TupleReference) -> None:
        super().__init__(manager, reference, WORD.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    """Gives Numba the type of each field."""

    key = _TupleReference

    def generic_resolve(self, reference: _TupleReference, name: str) -> Any:
        if name not in reference.field_kinds:
            return None
        return type_of(reference.field_kinds[name])


def _emit_field(
    context: Any, builder: Any, reference: _TupleReference, words: Any, name: str
) -> Any:
    kind = reference.field_kinds[name]
    return emit_read(context, builder, kind, words, reference.field_offsets[name])


lower_getattr_generic(_TupleReference)(_emit_field)
