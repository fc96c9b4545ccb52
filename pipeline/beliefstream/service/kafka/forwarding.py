"""What a session writes to the logs of a model's parts: cases that belong there, orders, and shares."""

import asyncio
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

from aiokafka import TopicPartition

from beliefstream.service.kafka.case_records import (
    CommandChunks,
    command_records,
    event_of,
    moved,
    plain_events,
)
from beliefstream.service.kafka.outbox import Outbox
from beliefstream.service.kafka.placement import Placement
from beliefstream.service.kafka.wiring import WorkerContext
from beliefstream.service.threads import OccupiedError
from beliefstream.stream.commands import PartitionStats, is_partition_stats, passed_on
from beliefstream.stream.events import Command, Event, payload_bytes
from beliefstream.stream.processor import Processor


class Forwarder:
    """What it writes waits in the `outbox`."""

    def __init__(
        self, wiring: WorkerContext, consumer: Any, placement: Placement, outbox: Outbox
    ) -> None:
        self._wiring = wiring
        self._host = wiring.host
        self._consumer = consumer
        self._placement = placement
        self._outbox = outbox
        self._order_parts = CommandChunks()
        self._have_shared: set[str] = set()

    async def order(self, name: str, partition: int, body: bytes, ahead: bool = False) -> None:
        place = TopicPartition(self._wiring.topics.cases, partition)
        self._outbox.add_to_log(
            partition, await command_records(self._consumer, place, name.encode(), body), ahead
        )

    async def events_that_stay(self, name: str, records: Sequence[Any]) -> list[Event]:
        """Those of a model's records on one partition. The ones that belong to another part are sent on their way."""
        events = None if self._host.catalogue.known[name].is_shared else plain_events(records)
        if events is None:
            events = [event for record in records if (event := await self._staying(record, name))]
        return events

    async def _staying(self, record: Any, name: str) -> Event | None:
        """The record's event, unless it has to move on to another part of its model."""
        spec = self._host.catalogue.known[name]
        event = event_of(record)
        if event is None:
            self._order_parts.add(record)
        elif isinstance(event.payload, Command):
            return await self._order_in(record, event, name)
        elif spec.is_shared:
            there = self._placement.place_of(spec, record.partition, event)
            if there != record.partition:
                self._outbox.add_to_log(there, [moved(record)])
                return None
        return event

    async def _order_in(self, record: Any, event: Event, name: str) -> Event:
        """A home passes an order on among the cases that it moves, so that they keep their places around it."""
        if not payload_bytes(event.payload):
            event = await self._order_parts.with_body(record, self._wiring.cluster.consumer)
        body = payload_bytes(event.payload)
        neighbours = self._placement.neighbours(name, record.partition)
        if (
            neighbours
            and record.partition == self._placement.homes[name]
            and not is_partition_stats(body)
        ):
            for partition, passed in (
                await asyncio.to_thread(passed_on, body, record.offset, neighbours)
            ).items():
                await self.order(name, partition, passed)
        return event

    async def share(self, parts: Collection[str]) -> int:
        """Send the shares of these parts, and return their size.

        They go ahead of the batch's moved cases, so that behind a backlog no part but the home starts from the prior.
        """
        size = 0
        for partition, name, part in self._placement if self._placement.has_shared else ():
            if part in parts:
                for there, share in (await self._new_shares(partition, name, part)).items():
                    body = share.to_bytes()
                    await self.order(name, there, body, ahead=True)
                    size += len(body)
        return size

    async def _new_shares(self, partition: int, name: str, part: str) -> dict[int, PartitionStats]:
        """The last session's shares may not have been stored, so each part starts by sending all."""
        neighbours = self._placement.neighbours(name, partition)
        if not neighbours:
            return {}
        again = part not in self._have_shared
        ask = partial(
            Processor.shares,
            me=partition,
            neighbours=neighbours,
            reporting=part != name,
            again=again,
        )
        try:
            shares = await self._host.inspect(part, ask, is_patient=False)
        except OccupiedError:
            return {}
        self._have_shared.add(part)
        return shares
