"""Arithmetic on probabilities, in two number types that share every kernel.

A case first runs on plain doubles. Every value and derivative is at most 1, so each underflow
changes P(e) by less than 1e-307. A result above TRUSTED_PROBABILITY is therefore exact to rounding.

Any other case runs again on wide numbers, each of which has an exponent of its own. One scale for a
whole tensor would fail where strong findings pull in opposite directions.

A wide number is stored as a complex. Its value is real · 2^(−256 · imag), where real is 0 or lies
in (2^−256, 1].
"""

import math

from beliefstream.jit import by_number_type

TRUSTED_PROBABILITY = 1e-250

_UP = 2.0**256
_DOWN = 2.0**-256
_LOG_UP = 256 * math.log(2.0)
# A gradient passes this only for a parameter that is zero or nearly so. Capping it keeps sums of
# gradients finite.
_LARGEST_RATIO = 1e300


def _wide_like(_: complex, value: float) -> complex:
    exponent = 0.0
    while 0.0 < value <= _DOWN:
        value *= _UP
        exponent += 1.0
    return complex(value, exponent)


def _wide_times(a: complex, b: complex) -> complex:
    value = a.real * b.real
    if 0.0 < value <= _DOWN:
        return complex(value * _UP, a.imag + b.imag + 1.0)
    return complex(value, a.imag + b.imag)


def _wide_plus(a: complex, b: complex) -> complex:
    # Make `a` the larger. If `b` is two or more exponents smaller, it is lost to rounding.
    if a.real == 0.0 or (b.real != 0.0 and b.imag < a.imag):
        a, b = b, a
    value = a.real
    if b.imag == a.imag:
        value += b.real
    elif b.imag == a.imag + 1.0:
        value += b.real * _DOWN
    if value > 1.0 and a.imag > 0.0:
        return complex(value * _DOWN, a.imag - 1.0)
    return complex(value, a.imag)


def _wide_over(a: complex, b: complex) -> complex:
    value = a.real / b.real
    exponent = a.imag - b.imag
    if value > 1.0 and exponent > 0.0:
        return complex(value * _DOWN, exponent - 1.0)
    return complex(value, exponent)


def _wide_ratio(a: complex, b: complex) -> float:
    value = a.real / b.real
    shift = int(min(max(b.imag - a.imag, -6.0), 6.0))
    for _ in range(abs(shift)):
        value *= _UP if shift > 0 else _DOWN
    return min(value, _LARGEST_RATIO)


def _wide_log(a: complex, shift: float) -> float:
    return math.log(a.real) - a.imag * _LOG_UP + shift if a.real > 0.0 else -math.inf


def _plain_log(a: float, shift: float) -> float:
    return math.log(a) + shift if a > TRUSTED_PROBABILITY else math.nan


#: The second argument, a double, in the number type of the first.
like = by_number_type(lambda _, value: value, _wide_like)
times = by_number_type(lambda a, b: a * b, _wide_times)
plus = by_number_type(lambda a, b: a + b, _wide_plus)
#: a / b, where b is a factor of a.
over = by_number_type(lambda a, b: a / b, _wide_over)
#: a / b as a double.
ratio = by_number_type(lambda a, b: a / b, _wide_ratio)
#: ln a + shift as a double. It is NaN where a plain double is too small to trust.
log_shifted = by_number_type(_plain_log, _wide_log)
