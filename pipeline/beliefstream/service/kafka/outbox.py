"""The records that come of one batch, by the topic and partition that they go to."""

import asyncio
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby, repeat
from operator import attrgetter
from typing import Any

from beliefstream.common.errors import CaseError, quoted, suggestion
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.kafka.case_records import TRACE_HEADER, trace_of, with_source
from beliefstream.service.kafka.outputs import fitted, room_for
from beliefstream.service.kafka.records import Headers, Outgoing, Record, send_in_order
from beliefstream.service.kafka.wiring import WorkerContext
from beliefstream.stream.events import id_of
from beliefstream.stream.outcomes import (
    Outcome,
    Result,
    Written,
    dead_letter,
    serialize,
    serialize_all,
)

log = StructuredLogger("beliefstream.runtime.kafka.session")


class Outbox:
    def __init__(self, wiring: WorkerContext) -> None:
        self._wiring = wiring
        self._topics = wiring.topics
        self._waiting: defaultdict[tuple[str, int], list[Record]] = defaultdict(list)
        self._has_cut_output = False

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def send(self) -> asyncio.Future[Any]:
        waiting = self._waiting
        self._waiting = defaultdict(list)
        return asyncio.gather(
            *(send_in_order(self._wiring.producer, *to, it) for to, it in waiting.items())
        )

    def add_to_log(self, partition: int, records: Iterable[Outgoing], ahead: bool = False) -> None:
        waiting = self._waiting[self._topics.cases, partition]
        at = 0 if ahead else len(waiting)
        waiting[at:at] = records

    def add_outcomes(self, key: bytes, outcomes: Sequence[Outcome], records: Sequence[Any]) -> None:
        """Those of `records`, which are from one partition."""
        partition = records[0].partition
        sources = self._wiring.sources
        traces = {
            it.offset: trace_of(it)
            for it in records
            for name, _ in it.headers
            if name == TRACE_HEADER
        }
        for kind, group in groupby(outcomes, type):
            run: list[Any] = list(group)
            if kind is Written:
                for written in run:
                    self._add_results(partition, key, written.positions, written.texts, traces)
            elif issubclass(kind, Result):
                # An expired case has the position of the event that made it overdue, and nothing else of it.
                offsets = [None if it.outcome == "expired" else it.position for it in run]
                self._add_results(partition, key, offsets, serialize_all(run), traces)
            else:
                for letter in run:
                    at = bisect_left(records, letter.position, key=attrgetter("offset"))
                    if at < len(records) and (record := records[at]).offset == letter.position:
                        letter = with_source(letter, record, sources.mapper if sources else None)
                    self._add(
                        self._topics.dead_letters,
                        partition,
                        key,
                        serialize(letter),
                        traces.get(letter.position, ()),
                    )

    def add_unknown_model(self, record: Any) -> None:
        key = record.key and record.key[:1000]
        name = key.decode(errors="replace") if key else None
        cause = f"unknown model {quoted(name)}" if name else "the event has no key"
        remedy = f"The key must be a model's name, as plain UTF-8. {suggestion(name or '', self._wiring.host.specs)}"
        error = CaseError(f"{cause}. {remedy}", "unknown_model")
        value = record.value or b""
        letter = dead_letter(name, record.partition, record.offset, value, error, id_of(value))
        self._add(self._topics.dead_letters, record.partition, key, serialize(letter), ())

    def _beside(self, topic: str, partition: int) -> list[Record]:
        return self._waiting[topic, partition % self._wiring.partition_counts[topic]]

    def _add_results(
        self,
        partition: int,
        key: bytes,
        offsets: Sequence[int | None],
        values: list[bytes],
        traces: Mapping[Any, Headers],
    ) -> None:
        topic = self._topics.results
        if not traces and max(map(len, values)) <= room_for(
            key, self._wiring.message_limits[topic]
        ):
            self._beside(topic, partition).extend(zip(repeat(key), values, repeat(())))
            return
        for offset, value in zip(offsets, values, strict=True):
            self._add(topic, partition, key, value, traces.get(offset, ()))

    def _add(
        self, topic: str, partition: int, key: bytes | None, value: bytes, trace: Headers
    ) -> None:
        record = fitted(key, value, self._wiring.message_limits[topic])
        if record.headers and not self._has_cut_output:
            self._has_cut_output = True
            message = (
                "a record was too large for %(topic)s, so its %(fields)s had to give way. Later ones are not "
                "logged. Raise the topic's max.message.bytes"
            )
            log.warning("output_cut", message, topic=topic, fields=record.headers[0][1].decode())
        self._beside(topic, partition).append(
            Outgoing(key, record.value, [*record.headers, *trace]) if trace else record
        )
