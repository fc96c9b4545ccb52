"""The real command line with faults planted at moments that no outside signal could hit.

python -m tests.support.faulty FAULT[+FAULT] serve ...
"""

import asyncio
import itertools
import os
import signal
import sys
from contextlib import suppress

from aiokafka import AIOKafkaConsumer
from faust.transport.drivers.aiokafka import Consumer as FaustConsumer

from beliefstream.cli import main
from beliefstream.client import sending
from beliefstream.client.http_client import ServiceClient
from beliefstream.service.embedded.database import Database
from beliefstream.service.kafka import case_records, chunks
from beliefstream.service.kafka.group import Group
from beliefstream.service.kafka.store import KafkaStore
from beliefstream.service.service import Service, StorageError


def command(*faults):
    return (sys.executable, "-m", "tests.support.faulty", "+".join(faults))


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def _die_around_changelog_write(prefix, before):
    """Dies at the first such write that follows one which carried learned cases."""
    write, armed = Group.write, False

    async def dying(self, partition, records):
        nonlocal armed
        for record in records:
            key, value, _ = record
            armed = armed or (key.startswith(b"model/") and b'"learned":0,' not in value)
            if armed and key.startswith(prefix) and before:
                _die()
            await write(self, partition, [record])
            if armed and key.startswith(prefix):
                _die()

    Group.write = dying


def _die_at_a_split_snapshot(share):
    """Dies in the first write of a split snapshot, once this share of its parts is stored."""
    write = Group.write

    async def dying(self, partition, records):
        if pieces := [record for record in records if record.key.startswith(b"part/") and record.value]:
            await write(self, partition, pieces[: int(len(pieces) * share)])
            _die()
        await write(self, partition, records)

    Group.write = dying


def _die_inside_the_snapshots_transaction():
    save = Database.save

    def dying(self, snapshot):
        if snapshot.position:  # by then the snapshot is replaced, and the log cut, but not committed
            self._db.set_trace_callback(lambda statement: statement.startswith("DELETE FROM results") and _die())
        save(self, snapshot)

    Database.save = dying


def _stop_fetching_cases():
    getmany = AIOKafkaConsumer.getmany

    async def silent(self, *arguments, **options):
        if any(place.topic.endswith(".cases") for place in self.assignment()):
            await asyncio.Event().wait()
        return await getmany(self, *arguments, **options)

    AIOKafkaConsumer.getmany = silent


def _stop_fetching_one_partition():
    getmany = AIOKafkaConsumer.getmany

    async def partial(self, *arguments, **options):
        self.pause(*(it for it in self.assignment() if it.topic.endswith(".cases") and it.partition == 2))
        return await getmany(self, *arguments, **options)

    AIOKafkaConsumer.getmany = partial


def _lose_what_faust_fetches():
    """As Faust does with a fetch that is under way when the group rebalances."""
    fetch = FaustConsumer._getmany

    async def losing(self, *arguments, **options):
        await fetch(self, *arguments, **options)
        return {}

    FaustConsumer._getmany = losing


def _lose_the_third_acknowledgement(fail):
    """The batch is stored, and `send` never hears of it."""
    for sender in (ServiceClient, KafkaStore):

        def losing(self, payloads, send=sender.send, calls=itertools.count(1)):  # noqa: B008
            send(self, payloads)
            if next(calls) == 3:
                fail()

        sender.send = losing


def _time_out():
    raise StorageError("no answer in time")


def _have_no_signal_handlers():
    """As an event loop on Windows."""

    def refuse(*_):
        raise NotImplementedError

    asyncio.SelectorEventLoop.add_signal_handler = refuse


def _fail_and_leave_a_task_that_never_ends():
    """As a client does that waits on a hung broker."""

    async def stubborn():
        while True:
            with suppress(asyncio.CancelledError):
                await asyncio.Event().wait()

    async def fail(self, _):
        self.leftover = asyncio.create_task(stubborn())
        await asyncio.sleep(0)
        _time_out()

    Service.run = fail


def _write_in_small_pieces():
    """So that a short log takes several batches, and a small snapshot several parts."""
    sending._EVENTS_PER_SEND = 10
    chunks.PART_BYTES = 4096


def _order_in_tiny_pieces():
    """So that even a share comes in parts."""
    chunks.PART_BYTES = case_records.PART_BYTES = 300


def _shorten_minutes():
    """So that a short test has a history."""
    from beliefstream.stream import history_slots

    history_slots._TIERS = (("minute", 0.5, 1000),)


FAULTS = {
    "tiny-pieces": _order_in_tiny_pieces,
    "short-minutes": _shorten_minutes,
    "small-pieces": _write_in_small_pieces,
    "die-unacknowledged": lambda: _lose_the_third_acknowledgement(_die),
    "fail-unacknowledged": lambda: _lose_the_third_acknowledgement(_time_out),
    "no-signal-handlers": _have_no_signal_handlers,
    "leave-a-task": _fail_and_leave_a_task_that_never_ends,
    "lose-faust-fetches": _lose_what_faust_fetches,
    "die-before-a-snapshot": lambda: _die_around_changelog_write(b"model/", before=True),
    "die-after-one-snapshot": lambda: _die_around_changelog_write(b"model/", before=False),
    "die-after-one-checkpoint": lambda: _die_around_changelog_write(b"partition/", before=False),
    "die-between-parts": lambda: _die_at_a_split_snapshot(0.7),
    "die-before-deleting-parts": lambda: _die_at_a_split_snapshot(1),
    "die-inside-a-transaction": _die_inside_the_snapshots_transaction,
    "stop-fetching": _stop_fetching_cases,
    "stop-fetching-one": _stop_fetching_one_partition,
}

if __name__ == "__main__":
    for name in sys.argv.pop(1).split("+"):
        FAULTS[name]()
    main()
