"""The networks that were put while the service ran."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.catalogue import Catalogue
from beliefstream.service.kafka.changelog import Changelog
from beliefstream.service.kafka.chunks import CompactedTopic, whole_key
from beliefstream.service.kafka.records import Outgoing, end_offset, read_range, send_in_order
from beliefstream.service.kafka.topics import Topics
from beliefstream.stream.commands import CommandError, PutNetwork, read_command

log = StructuredLogger("beliefstream.runtime.kafka.put_networks")

_PREFIX = b"network/"
_POLL_INTERVAL = 1.0


class PutNetworks:
    """Stores networks in the control topic, and adds those of all workers to the catalogue."""

    def __init__(self, catalogue: Catalogue, topics: Topics, consumer: Any, producer: Any) -> None:
        self._catalogue = catalogue
        self._consumer = consumer
        self._producer = producer
        self._topic_partition = TopicPartition(topics.control, 0)
        self._contents = CompactedTopic()
        self._offset: int | None = None
        self._reading = asyncio.Lock()

    async def follow(self) -> None:
        """Keep catching up, until cancelled."""
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            # If the broker stays away, the stall watch ends the worker.
            with suppress(KafkaError, TimeoutError):
                await self.catch_up()

    async def catch_up(self) -> None:
        """Return once the catalogue has all that was put before the call."""
        async with self._reading:
            if await end_offset(self._consumer, self._topic_partition) <= (self._offset or 0):
                return
            try:
                async for records in read_range(
                    self._consumer, self._topic_partition, self._offset
                ):
                    for record in records:
                        await self._note_record(record.key or b"", record.value)
                        self._offset = record.offset + 1
            finally:
                self._consumer.unsubscribe()  # or the next request would wait behind a fetch

    async def add(self, put: PutNetwork) -> PutNetwork:
        """Store a network under a revision above all earlier ones, and return it with that."""
        end = await end_offset(self._consumer, self._topic_partition)
        put = put.model_copy(update={"revision": end + 1})
        writer = Changelog(self._contents, self._write)
        await writer.store(0, {_PREFIX + put.model.encode(): put.to_bytes()})
        await self.catch_up()
        return put

    async def _write(self, partition: int, records: Sequence[Outgoing]) -> None:
        await send_in_order(self._producer, self._topic_partition.topic, partition, records)

    async def _note_record(self, key: bytes, value: bytes | None) -> None:
        if not whole_key(key).startswith(_PREFIX):
            return
        try:
            data = self._contents.add(key, value)
            if data:
                put = read_command(data)
                if not isinstance(put, PutNetwork):
                    raise CommandError("it is no network")
                spec = await asyncio.to_thread(self._catalogue.following, put)
                self._catalogue.note(spec)
        except BeliefstreamError as error:
            message = "passing over a record of %(topic)s: %(error)s"
            log.warning(
                "network_unread", message, topic=self._topic_partition.topic, error=str(error)
            )
