"""Mends aiokafka 0.14 for compacted topics that were written in transactions.

Once the cleaner has removed a transaction's records it removes its marker too, but keeps the empty
batch if that is its producer's last. aiokafka fails on that batch at every attempt. Java's client
and librdkafka read on.
"""

from typing import Any

from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord


def read_past_empty_batches() -> None:
    """Replace the method of aiokafka that fails. Calling this again does no harm."""
    PartitionRecords._contains_abort_marker = _contains_abort_marker


def _contains_abort_marker(_: object, batch: Any) -> bool:
    marker = next(batch, None)
    return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)
