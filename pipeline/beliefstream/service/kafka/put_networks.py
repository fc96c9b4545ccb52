"""The networks that were put while the service ran. They are kept in the control topic, which every worker follows."""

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
    def __init__(self, catalogue: Catalogue, topics: Topics, consumer: Any, producer: Any) -> None:
        self._catalogue = catalogue
        self._consumer = consumer
        self._producer = producer
        self._place = TopicPartition(topics.control, 0)
        self._table = CompactedTopic()
        self._offset: int | None = None
        self._reading = asyncio.Lock()

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            with suppress(
                KafkaError, TimeoutError
            ):  # a broker that stays away is the stall watch's business
                await self.catch_up()

    async def catch_up(self) -> None:
        """Return once the catalogue has all that was put before the call."""
        async with self._reading:
            if await end_offset(self._consumer, self._place) <= (self._offset or 0):
                return
            try:
                async for records in read_range(self._consumer, self._place, self._offset):
                    for record in records:
                        await self._take(record.key or b"", record.value)
                        self._offset = record.offset + 1
            finally:
                self._consumer.unsubscribe()  # or the next question would wait behind a fetch

    async def add(self, put: PutNetwork) -> PutNetwork:
        """Store it under a revision above all before it."""
        put = put.model_copy(update={"revision": await end_offset(self._consumer, self._place) + 1})
        await Changelog(self._table, self._write).store(
            0, {_PREFIX + put.model.encode(): put.to_bytes()}
        )
        await self.catch_up()
        return put

    async def _write(self, partition: int, records: Sequence[Outgoing]) -> None:
        await send_in_order(self._producer, self._place.topic, partition, records)

    async def _take(self, key: bytes, value: bytes | None) -> None:
        try:
            if whole_key(key).startswith(_PREFIX) and (data := self._table.add(key, value)):
                put = read_command(data)
                if not isinstance(put, PutNetwork):
                    raise CommandError("it is no network")
                self._catalogue.note(await asyncio.to_thread(self._catalogue.following, put))
        except BeliefstreamError as error:
            message = "passing over a record of %(topic)s: %(error)s"
            log.warning("network_unread", message, topic=self._place.topic, error=str(error))
