"""What a session writes to the logs of a model's parts.

These are cases that arrived on the wrong partition, commands, and partition stats.
"""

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
from beliefstream.service.kafka.context import WorkerContext
from beliefstream.service.kafka.outbox import Outbox
from beliefstream.service.kafka.placement import Placement
from beliefstream.service.threads import OccupiedError
from beliefstream.stream.commands import PartitionStats, is_partition_stats, passed_on
from beliefstream.stream.events import Command, Event, payload_bytes
from beliefstream.stream.processor import Processor


class Forwarder:
    """Sends records to the partitions of the cases topic. They wait in the `outbox`."""

    def __init__(
        self, context: WorkerContext, consumer: Any, placement: Placement, outbox: Outbox
    ) -> None:
        self._context = context
        self._host = context.host
        self._consumer = consumer
        self._placement = placement
        self._outbox = outbox
        self._command_chunks = CommandChunks()
        self._parts_that_sent_stats: set[str] = set()

    async def send_command(
        self, name: str, partition: int, body: bytes, ahead: bool = False
    ) -> None:
        """Write a command to a model's log on one partition.

        With `ahead`, it goes before the records that already wait in the outbox.
        """
        topic_partition = TopicPartition(self._context.topics.cases, partition)
        records = await command_records(self._consumer, topic_partition, name.encode(), body)
        self._outbox.add_to_log(partition, records, ahead)

    async def events_that_stay(self, name: str, records: Sequence[Any]) -> list[Event]:
        """Turn a model's records from one partition into the events that are processed there.

        The records that belong to another part of the model are forwarded instead.
        """
        if not self._host.catalogue.known[name].is_shared:
            plain = plain_events(records)
            if plain is not None:
                return plain
        events = []
        for record in records:
            event = await self._keep_or_forward(record, name)
            if event:
                events.append(event)
        return events

    async def _keep_or_forward(self, record: Any, name: str) -> Event | None:
        """The record's event, or None if it was forwarded or is only a chunk of a command."""
        spec = self._host.catalogue.known[name]
        event = event_of(record)
        if event is None:
            self._command_chunks.add(record)
        elif isinstance(event.payload, Command):
            return await self._receive_command(record, event, name)
        elif spec.is_shared:
            destination = self._placement.place_of(spec, record.partition, event)
            if destination != record.partition:
                self._outbox.add_to_log(destination, [moved(record)])
                return None
        return event

    async def _receive_command(self, record: Any, event: Event, name: str) -> Event:
        """Give a command's event with its whole body. On the home partition, also pass it on.

        It is passed on among the forwarded cases, so that each stays before or after the command.
        """
        if not payload_bytes(event.payload):  # its body came in chunks
            event = await self._command_chunks.with_body(record, self._context.cluster.consumer)
        body = payload_bytes(event.payload)
        neighbours = self._placement.neighbours(name, record.partition)
        if not neighbours or record.partition != self._placement.homes[name]:
            return event
        if not is_partition_stats(body):
            bodies = await asyncio.to_thread(passed_on, body, record.offset, neighbours)
            for partition, passed_body in bodies.items():
                await self.send_command(name, partition, passed_body)
        return event

    async def send_stats(self, parts: Collection[str]) -> int:
        """Send these parts' new partition stats to their neighbours. Return the bytes sent.

        The stats go ahead of the batch's forwarded cases. Behind a backlog, the other parts would
        otherwise diagnose those cases with the bare prior.
        """
        if not self._placement.has_shared:
            return 0
        size = 0
        for partition, name, part in self._placement:
            if part not in parts:
                continue
            new_stats = await self._new_stats(partition, name, part)
            for neighbour, stats in new_stats.items():
                body = stats.to_bytes()
                await self.send_command(name, neighbour, body, ahead=True)
                size += len(body)
        return size

    async def _new_stats(self, partition: int, name: str, part: str) -> dict[int, PartitionStats]:
        """The stats that a part owes each neighbour. A part that is busy owes none for now."""
        neighbours = self._placement.neighbours(name, partition)
        if not neighbours:
            return {}
        # The last session's stats may not have been stored, so each part starts by sending all.
        is_first_time = part not in self._parts_that_sent_stats
        collect = partial(
            Processor.stats_to_send,
            sender=partition,
            neighbours=neighbours,
            reporting=part != name,
            again=is_first_time,
        )
        try:
            stats = await self._host.inspect(part, collect, is_patient=False)
        except OccupiedError:
            return {}
        self._parts_that_sent_stats.add(part)
        return stats
