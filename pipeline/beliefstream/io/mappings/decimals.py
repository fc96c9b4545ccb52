"""Decodes decimals as Kafka Connect, Debezium and Confluent write them: digits and a scale."""

from decimal import Decimal

#: Debezium's type for a decimal column with no fixed scale. It has the fields `value` and `scale`.
VARIABLE_SCALE = "VariableScaleDecimal"

_MOST_BITS = 256
_LARGEST_SCALE = 100


def scaled(unscaled: bytes, scale: int) -> Decimal:
    """Read an integer in big-endian two's complement, and move its point `scale` digits left."""
    digits = int.from_bytes(unscaled, signed=True)
    if digits.bit_length() > _MOST_BITS or abs(scale) > _LARGEST_SCALE:
        raise ValueError("no reading is this large")
    return Decimal(digits).scaleb(-scale)
