"""Compiles the functions of simd.py to LLVM's vector instructions.

Importing this module registers them with Numba. Each function needs two things: a typer, which
gives the type of its result, and an emitter, which writes its instructions. The emitters come
first, and the calls of `_define` at the end tie them to the functions.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from beliefstream.jit import simd
from beliefstream.jit.simd import LANES

_INDEX = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


class _Vector(types.Type):  # type: ignore[misc]
    """Numba's type for a vector whose lanes have the type `lane`."""

    def __init__(self, lane: Any) -> None:
        self.lane = lane
        super().__init__(f"lanes_of_{lane}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    """Tells Numba to hold a `_Vector` as one LLVM vector."""

    def __init__(self, manager: Any, kind: _Vector) -> None:
        lane_type = manager.lookup(kind.lane).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane_type, LANES))


_FLOATS, _INTEGERS, _MASK = map(_Vector, (types.float64, types.int64, types.boolean))


def _common(*kinds: Any) -> _Vector:
    """The vector type that can hold all of these types, which may be vectors or numbers."""
    lanes = [getattr(kind, "lane", kind) for kind in kinds]
    if any(isinstance(lane, types.Float) for lane in lanes):
        return _FLOATS
    return _INTEGERS if any(isinstance(lane, types.Integer) for lane in lanes) else _MASK


class _Call:
    """One call that is being compiled: its arguments' types and values, and LLVM's builder."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context = context
        self.builder = builder
        self.values = values
        self.kinds = signature.args
        self.result = signature.return_type

    def vector(self, index: int, kind: _Vector) -> Any:
        """An argument as a vector of this type. A number is copied into every lane."""
        if self.kinds[index] == kind:
            return self.values[index]
        number = self.context.cast(self.builder, self.values[index], self.kinds[index], kind.lane)
        return self.packed([number] * LANES)

    def packed(self, numbers: list[Any]) -> Any:
        """A vector of these numbers."""
        vector = ir.VectorType(numbers[0].type, len(numbers))(ir.Undefined)
        for lane, number in enumerate(numbers):
            vector = self.builder.insert_element(vector, number, _INDEX(lane))
        return vector

    def unpacked(self, index: int) -> list[Any]:
        """The lanes of an argument, as numbers."""
        vector = self.values[index]
        return [self.builder.extract_element(vector, _INDEX(lane)) for lane in range(LANES)]

    def array(self) -> Any:
        """The first argument, which is an array."""
        return self.context.make_array(self.kinds[0])(self.context, self.builder, self.values[0])

    def bytes_at(self, at: int, kind: Any) -> Any:
        address = self.builder.gep(self.array().data, [self.values[at]])
        return self.builder.load(self.builder.bitcast(address, kind.as_pointer()), align=1)

    def addresses(self) -> list[Any]:
        """For each lane, the address in the array of the place that the second argument gives."""
        data = self.array().data
        return [self.builder.gep(data, [place]) for place in self.unpacked(1)]

    def intrinsic(self, name: str, returned: Any, value: Any) -> Any:
        """Call one of LLVM's built-in functions on a value."""
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(returned, [value.type]), name
        )
        return self.builder.call(function, [value])


def _define(
    function: Any, typer: Callable[..., Any], emit: Callable[[_Call], Any], *forms: tuple[Any, ...]
) -> None:
    """Register a function's typer and emitter, for these `forms` of argument types or for any."""
    type_callable(function)(lambda _: typer)
    for form in forms or [(types.VarArg(types.Any),)]:
        lower_builtin(function, *form)(lambda *call: emit(_Call(*call)))


def _define_operator(
    name: str, on_floats: Any, on_others: Any, result: _Vector | None = None
) -> None:
    """Register a binary operator for vectors, with one instruction for floats and one for the rest.

    An operator that has a `result` type of its own is a comparison. The others also get their form
    in place, such as `+=`.
    """

    def typer(a: Any, b: Any) -> Any:
        if isinstance(a, _Vector) or isinstance(b, _Vector):
            return result or _common(a, b)
        return None

    def emit(call: _Call) -> Any:
        kind = _common(*call.kinds)
        instruction = on_floats if kind == _FLOATS else on_others
        return instruction(call.builder, call.vector(0, kind), call.vector(1, kind))

    forms = (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)
    _define(getattr(operator, f"__{name}__"), typer, emit, *forms)
    if result is None:
        _define(getattr(operator, f"__i{name}__"), typer, emit, *forms)


def _compare(how: str, sign: str, builder: Any, a: Any, b: Any) -> Any:
    return getattr(builder, how)(sign, a, b)


def _as_vectors(call: _Call) -> Any:
    old = call.array()
    builder = call.builder
    new = call.context.make_array(call.result)(call.context, builder)
    shape = cgutils.unpack_tuple(builder, old.shape)[:-1]
    strides = cgutils.unpack_tuple(builder, old.strides)[:-1]
    populate_array(new, builder.bitcast(old.data, new.data.type), shape, strides, strides[-1], None)
    return new._getvalue()


def _gather(call: _Call) -> Any:
    dtype = call.kinds[0].dtype
    numbers = [
        call.context.unpack_value(call.builder, dtype, address) for address in call.addresses()
    ]
    widen = call.builder.fpext if call.result == _FLOATS else call.builder.sext
    return widen(call.packed(numbers), call.context.get_value_type(call.result))


def _scatter(call: _Call) -> Any:
    for address, number in zip(call.addresses(), call.unpacked(2), strict=True):
        value = call.context.cast(call.builder, number, call.kinds[2].lane, call.kinds[0].dtype)
        call.builder.store(value, address)
    return call.context.get_dummy_value()


def _pair_addresses(call: _Call) -> list[Any]:
    """The address of each lane's pair, typed as one integer so that one instruction moves it."""
    data = call.array().data
    pair = ir.IntType(2 * call.kinds[0].dtype.bitwidth)
    return [
        call.builder.gep(call.builder.bitcast(data, pair.as_pointer()), [line])
        for line in call.unpacked(1)
    ]


def _gather_pairs(call: _Call) -> Any:
    builder = call.builder
    kind = ir.VectorType(call.context.get_value_type(call.kinds[0].dtype), 2 * LANES)
    pairs = [builder.load(address, align=4) for address in _pair_addresses(call)]
    interleaved = builder.bitcast(call.packed(pairs), kind)
    columns = []
    for side in (0, 1):
        order = _order(range(side, 2 * LANES, 2))
        column = builder.shuffle_vector(interleaved, interleaved, order)
        columns.append(builder.fpext(column, _DOUBLES))
    return call.context.make_tuple(builder, call.result, columns)


def _scatter_pairs(call: _Call) -> Any:
    builder = call.builder
    addresses = _pair_addresses(call)
    kind = ir.VectorType(call.context.get_value_type(call.kinds[0].dtype), 2 * LANES)
    order = _order(lane + side for lane in range(LANES) for side in (0, LANES))
    interleaved = builder.shuffle_vector(call.values[2], call.values[3], order)
    pairs_type = ir.VectorType(addresses[0].type.pointee, LANES)
    pairs = builder.bitcast(builder.fptrunc(interleaved, kind), pairs_type)
    for lane, address in enumerate(addresses):
        builder.store(builder.extract_element(pairs, _INDEX(lane)), address, align=4)
    return call.context.get_dummy_value()


def _order(lanes: Iterable[int]) -> Any:
    """The constant that tells `shuffle_vector` which lanes to take."""
    listed = list(lanes)
    return ir.VectorType(_INDEX, len(listed))(listed)


def _how_many(call: _Call) -> Any:
    bits = call.builder.bitcast(call.values[0], ir.IntType(LANES))
    return call.builder.ctpop(call.builder.zext(bits, ir.IntType(64)))


def _on_floats(name: str) -> Callable[[_Call], Any]:
    """The emitter of an LLVM function that maps each lane of floats, such as `sqrt`."""
    return lambda call: call.intrinsic(
        f"llvm.{name}.v{LANES}f64", call.values[0].type, call.values[0]
    )


for _name in ("add", "sub", "mul"):
    _define_operator(_name, getattr(ir.IRBuilder, f"f{_name}"), getattr(ir.IRBuilder, _name))
_define_operator("truediv", ir.IRBuilder.fdiv, None)
_define_operator("and", None, ir.IRBuilder.and_)
_define_operator("or", None, ir.IRBuilder.or_)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    # As in Python, only `!=` is true of a NaN.
    _how = "fcmp_unordered" if _name == "ne" else "fcmp_ordered"
    _define_operator(
        _name, partial(_compare, _how, _sign), partial(_compare, "icmp_signed", _sign), _MASK
    )
_define(
    operator.invert,
    lambda mask: _MASK if mask == _MASK else None,
    lambda call: call.builder.xor(call.values[0], call.values[0].type([1] * LANES)),
    (_Vector,),
)
_define(abs, lambda vector: _FLOATS if vector == _FLOATS else None, _on_floats("fabs"), (_Vector,))
_define(simd.root, lambda vector: _FLOATS, _on_floats("sqrt"))
# A copy of an array need not be aligned.
_define(
    simd.as_vectors,
    lambda array: types.Array(_Vector(array.dtype), array.ndim - 1, "C", aligned=False),
    _as_vectors,
)
_define(simd.each, lambda value: _common(value), lambda call: call.vector(0, call.result))
_define(
    simd.counting_from,
    lambda first: _INTEGERS,
    lambda call: call.builder.add(
        call.vector(0, _INTEGERS), ir.VectorType(ir.IntType(64), LANES)(list(range(LANES)))
    ),
)
_define(
    simd.where,
    lambda mask, if_true, if_false: _common(if_true, if_false),
    lambda call: call.builder.select(
        call.values[0], call.vector(1, call.result), call.vector(2, call.result)
    ),
)
_define(simd.how_many, lambda mask: types.int64, _how_many)
_define(
    simd.largest,
    lambda integers: types.int64,
    lambda call: call.intrinsic(
        f"llvm.vector.reduce.smax.v{LANES}i64", ir.IntType(64), call.values[0]
    ),
)
_define(simd.gather, lambda array, places: _common(array.dtype), _gather)
_define(simd.gather_pairs, lambda array, lines: types.UniTuple(_FLOATS, 2), _gather_pairs)
_define(simd.scatter_pairs, lambda array, lines, first, second: types.none, _scatter_pairs)
_define(simd.scatter, lambda array, places, values: types.none, _scatter)
