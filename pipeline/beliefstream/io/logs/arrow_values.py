"""The values of an Arrow column as Python's own, whether or not pandas is installed."""

from importlib import import_module
from typing import Any

from beliefstream.common.errors import BeliefstreamError, quoted


def python_values(column: Any, name: str) -> list[Any]:
    """List the values of a column. `name` is for messages.

    Times and durations are cut to microseconds, the finest that Python's types hold. Arrow would
    hand out nanoseconds as pandas' types, and fail where pandas is missing.
    """
    coarser = _in_microseconds(column.type)
    if coarser != column.type:
        column = column.cast(coarser, safe=False)
    try:
        return list(column.to_pylist())
    except OverflowError:
        raise BeliefstreamError(
            f"the column {quoted(name)} has a time outside the years 1 to 9999, or a duration "
            "too long to read. Make such values null, or drop the column"
        ) from None


def _in_microseconds(kind: Any) -> Any:
    """The same Arrow type, with microseconds wherever it has nanoseconds, at any depth."""
    if "[ns" not in str(kind):
        return kind
    arrow = import_module("pyarrow")
    if arrow.types.is_timestamp(kind):
        return arrow.timestamp("us", kind.tz)
    if arrow.types.is_duration(kind):
        return arrow.duration("us")
    if arrow.types.is_time64(kind):
        return arrow.time64("us")
    if arrow.types.is_dictionary(kind):
        return _in_microseconds(kind.value_type)
    if arrow.types.is_struct(kind):
        return arrow.struct([field.with_type(_in_microseconds(field.type)) for field in kind])
    if arrow.types.is_map(kind):
        return arrow.map_(_in_microseconds(kind.key_type), _in_microseconds(kind.item_type))
    if arrow.types.is_list(kind) or arrow.types.is_large_list(kind):
        return arrow.large_list(_in_microseconds(kind.value_type))
    if arrow.types.is_fixed_size_list(kind):
        return arrow.list_(_in_microseconds(kind.value_type), kind.list_size)
    return kind
