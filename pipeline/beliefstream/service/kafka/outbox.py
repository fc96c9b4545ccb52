"""The records that come of one batch, by the topic and partition that they go to."""

import asyncio
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from operator import attrgetter
from typing import Any

from beliefstream.cases.decoding import decode
from beliefstream.common.errors import CaseError, quoted, suggestion
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.kafka.case_records import TRACE_HEADER, trace_of, with_source
from beliefstream.service.kafka.context import WorkerContext
from beliefstream.service.kafka.outputs import fitted, room_for
from beliefstream.service.kafka.records import Headers, Outgoing, Record, send_in_order
from beliefstream.stream.outcomes import Outcomes, Purpose, Results, dead_letter, serialize

log = StructuredLogger("beliefstream.runtime.kafka.session")


class Outbox:
    """Gathers records until `send`, so that they go to Kafka in large batches."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._topics = context.topics
        self._waiting: defaultdict[tuple[str, int], list[Record]] = defaultdict(list)
        self._has_cut_output = False

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def send(self) -> asyncio.Future[Any]:
        """Start to send all that waits. The future is done once Kafka has stored it."""
        waiting = self._waiting
        self._waiting = defaultdict(list)
        sends = [
            send_in_order(self._context.producer, topic, partition, records)
            for (topic, partition), records in waiting.items()
        ]
        return asyncio.gather(*sends)

    def add_to_log(self, partition: int, records: Iterable[Outgoing], ahead: bool = False) -> None:
        """Add records for the cases topic, after those that wait or `ahead` of them."""
        waiting = self._waiting[self._topics.cases, partition]
        place = 0 if ahead else len(waiting)
        waiting[place:place] = records

    def add_outcomes(self, key: bytes, outcomes: Outcomes, records: Sequence[Any]) -> None:
        """Add the results and dead letters of `records`, which are from one partition."""
        partition = records[0].partition
        traces = {
            record.offset: trace_of(record)
            for record in records
            for name, _ in record.headers
            if name == TRACE_HEADER
        }
        for results in outcomes.results:
            self._add_results(partition, key, results, traces)
        sources = self._context.sources
        for letter in outcomes.dead_letters:
            index = bisect_left(records, letter.position, key=attrgetter("offset"))
            if index < len(records) and records[index].offset == letter.position:
                letter = with_source(letter, records[index], sources.mapper if sources else None)
            trace = traces.get(letter.position, ())
            self._add(self._topics.dead_letters, partition, key, serialize(letter), trace)

    def add_unknown_model(self, record: Any) -> None:
        """Add the dead letter of a record whose key names no model."""
        key = record.key and record.key[:1000]
        name = key.decode(errors="replace") if key else None
        cause = f"unknown model {quoted(name)}" if name else "the event has no key"
        remedy = suggestion(name or "", self._context.host.specs)
        message = f"{cause}. The key must be a model's name, as plain UTF-8. {remedy}"
        error = CaseError(message, "unknown_model")
        value = record.value or b""
        (identifier,) = decode([value], [record.offset]).id
        letter = dead_letter(name, record.partition, record.offset, value, error, identifier)
        self._add(self._topics.dead_letters, record.partition, key, serialize(letter), ())

    def _waiting_for(self, topic: str, partition: int) -> list[Record]:
        """An output goes to the partition of the same number as its event's, if there is one."""
        return self._waiting[topic, partition % self._context.partition_counts[topic]]

    def _add_results(
        self, partition: int, key: bytes, results: Results, traces: Mapping[int, Headers]
    ) -> None:
        topic = self._topics.results
        values = results.to_json()
        if results.outcome == Purpose.EXPIRED:
            traces = {}  # it has the position of the event that made it overdue, but not its trace
        room = room_for(key, self._context.message_limits[topic])
        if not traces and max(map(len, values)) <= room:
            self._waiting_for(topic, partition).extend(zip(repeat(key), values, repeat(())))
            return
        for offset, value in zip(results.cases.position, values, strict=True):
            self._add(topic, partition, key, value, traces.get(offset, ()))

    def _add(
        self, topic: str, partition: int, key: bytes | None, value: bytes, trace: Headers
    ) -> None:
        record = fitted(key, value, self._context.message_limits[topic])
        if record.headers and not self._has_cut_output:
            self._has_cut_output = True
            message = (
                "a record was too large for %(topic)s, so its %(fields)s had to give way. Later ones are not "
                "logged. Raise the topic's max.message.bytes"
            )
            log.warning("output_cut", message, topic=topic, fields=record.headers[0][1].decode())
        self._waiting_for(topic, partition).append(
            Outgoing(key, record.value, [*record.headers, *trace]) if trace else record
        )
