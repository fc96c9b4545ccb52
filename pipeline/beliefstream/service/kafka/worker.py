"""The service on Kafka: one session for each assignment that the group hands out."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import ServiceSettings
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.monitoring.metrics import WorkerFigures
from beliefstream.service.catalogue import part_name, partition_in
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.group import Group
from beliefstream.service.kafka.put_networks import PutNetworks
from beliefstream.service.kafka.records import Outgoing, send_in_order
from beliefstream.service.kafka.session import Session
from beliefstream.service.kafka.sources import Sources, partitions_of
from beliefstream.service.kafka.topic_ids import require_same_topic, topic_ids
from beliefstream.service.kafka.topic_review import review_topics
from beliefstream.service.kafka.topics import (
    Topics,
    check_partition_count,
    create_topics,
    home_partition,
    partition_counts,
    pin_partition_count,
)
from beliefstream.service.kafka.wiring import WorkerContext
from beliefstream.service.service import Service, StorageError, run_until_first_ends
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.processor import ModelSpec
from beliefstream.stream.routing import part_of_member

log = StructuredLogger("beliefstream.runtime.kafka.worker")

_LAG_INTERVAL = 0.5
_LAYOUT_INTERVAL = 5.0
_PROBE_TIMEOUT = 5.0
_SETTLING_TIME = 2.0


@dataclass(frozen=True)
class KafkaSettings:
    """`advertise` is this worker's URL as the other workers reach it."""

    cluster: Cluster
    topics: Topics
    partitions: int | None = None
    session_timeout: float = 10.0
    skip_lost_cases: bool = False
    advertise: str | None = None
    recover_lost_models: bool = False
    sources: Sources | None = None


class KafkaWorker(Service):
    def __init__(
        self, specs: Sequence[ModelSpec], settings: ServiceSettings, kafka: KafkaSettings
    ) -> None:
        super().__init__(specs, settings)
        self._kafka = kafka
        self._cluster = kafka.cluster
        self._topics = kafka.topics
        self._counts: dict[str, int] = {}
        self._message_limits: dict[str, int] = {}
        self._topic_id: str | None = None
        self._producer: Any = None
        self._group: Group | None = None
        self._session: Session | None = None
        self._settled: Session | None = None
        self._networks: PutNetworks | None = None
        self._partitions: list[int] | None = None
        self._reassigned = asyncio.Event()
        self._lag = 0
        self._broker_answers = True
        self._posting: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def store(self, name: str, payloads: Sequence[bytes]) -> None:
        if self._producer is None:
            raise StorageError(
                "the worker is not connected to Kafka, and stored nothing. Wait for /readyz"
            )
        records = [Outgoing(name.encode(), payload) for payload in payloads]
        with self._cluster.failures():
            async with self._posting[name]:  # keeps the events of one post together
                await send_in_order(self._producer, self._topics.cases, self._home(name), records)

    @property
    def figures(self) -> WorkerFigures:
        relay = self._session.relay if self._session else None
        return super().figures._replace(sources=relay.figures if relay else ())

    async def put(self, put: PutNetwork) -> PutNetwork:
        if self._networks is None:
            raise StorageError(
                "the worker is not connected to Kafka, and stored nothing. Wait for /readyz"
            )
        with self._cluster.failures():
            return await self._networks.add(put)

    async def catch_up(self) -> None:
        if self._networks:
            with self._cluster.failures():
                await self._networks.catch_up()

    def parts(self, name: str) -> list[str]:
        return [
            self._part_on(name, partition)
            for partition in range(self._counts.get(self._topics.cases, 1))
        ]

    def part_of(self, name: str, member: str | None) -> str:
        if member is None or not self._counts:
            return name
        return self._part_on(name, part_of_member(member, self._counts[self._topics.cases]))

    def owner(self, name: str) -> str | None:
        if not self._group:
            return None
        return self._group.owner(
            self._home(name) if (partition := partition_in(name)) is None else partition
        )

    def _part_on(self, name: str, partition: int) -> str:
        return (
            part_name(name, partition) if self._counts and partition != self._home(name) else name
        )

    def _home(self, name: str) -> int:
        return home_partition(name, self._counts[self._topics.cases])

    def _waiting_work(self) -> str | None:
        if not self._broker_answers:
            return "the broker does not answer"
        if not self.ready:
            return "joining the group and recovering the changelog is not finished"
        return f"{self._lag:,} events are waiting" if self._lag else None

    async def _serve(self, url: str) -> None:
        await run_until_first_ends(self._prepare(), self.stopping.wait())
        if self.stopping.is_set():
            return
        kafka = self._kafka
        cluster = self._cluster
        async with cluster.producer() as self._producer, cluster.consumer() as reader:
            networks = self._networks = PutNetworks(
                self.host.catalogue, self._topics, reader, self._producer
            )
            group = self._group = Group(
                *(
                    await cluster.live_broker(),
                    cluster.security,
                    self._topics,
                    self._counts[self._topics.cases],
                ),
                *(kafka.advertise or url, kafka.session_timeout, self._reassign),
            )
            wiring = WorkerContext(
                *(self.host, cluster, self._topics, self._counts, self._message_limits),
                *(self._producer, group.write, self._made_progress),
                snapshot_interval=self.settings.snapshot_interval,
                skip_lost_cases=kafka.skip_lost_cases,
                recover_lost_models=kafka.recover_lost_models,
                sources=kafka.sources,
                catch_up=networks.catch_up,
                topic_id=self._topic_id,
            )
            await run_until_first_ends(
                self._follow_assignments(wiring, url),
                group.run(),
                self._watch_lag(),
                self._watch_layout(),
                networks.follow(),
            )

    async def _prepare(self) -> None:
        cluster = self._cluster
        topics = self._topics
        sources = self._kafka.sources
        if sources:
            own = [name for name in sources.mapper.topics if name in topics.configs()]
            if own:
                raise BeliefstreamError(
                    f"the mapping reads {own[0]}, which this service writes. Name your own topic"
                )
            async with cluster.admin() as admin:
                await partitions_of(admin, sources.mapper.topics)
        self._counts = await create_topics(cluster, topics, self._kafka.partitions)
        self._message_limits = await review_topics(cluster, topics, self._kafka.partitions)
        await pin_partition_count(cluster, topics, self._counts)
        await cluster.require_groups(topics.app, topics.progress_group)
        async with cluster.admin() as admin:
            self._topic_id = await self._id_of_cases(admin)
        self._made_progress()

    async def _id_of_cases(self, admin: Any) -> str | None:
        return (await topic_ids(admin, [self._topics.cases])).get(self._topics.cases)

    def _reassign(self, partitions: list[int] | None) -> None:
        if partitions is None and self._partitions is not None:
            log.info(
                "rebalancing", "the group is rebalancing, so this worker lets go of its partitions"
            )
        self._partitions = partitions
        self._reassigned.set()

    async def _follow_assignments(self, wiring: WorkerContext, url: str) -> None:
        """A rebalance ends the session. Its models are dropped, unless it came to rest with every outcome stored."""
        while not self.stopping.is_set():
            self._reassigned.clear()
            work = (
                self.stopping.wait()
                if self._partitions is None
                else self._work(wiring, self._partitions, url)
            )
            try:
                await run_until_first_ends(work, self._let_go())
            finally:
                if self._session and self._session is not self._settled:
                    self.host.close_all()
                self.ready = False
                self._session = None
                self._settled = None
                self._lag = 0

    async def _let_go(self) -> None:
        await self._reassigned.wait()
        session = self._session
        if session:
            self.ready = False
            with suppress(TimeoutError):
                await asyncio.wait_for(session.settle(), _SETTLING_TIME)
                self._settled = session

    async def _work(self, wiring: WorkerContext, partitions: list[int], url: str) -> None:
        async with self._cluster.consumer(self._topics.progress_group) as consumer:
            await wiring.catch_up()
            session = Session(wiring, consumer, partitions)
            await session.recover()
            self._session, begun = session, asyncio.Event()

            async def learn() -> None:
                if session.relay:
                    await begun.wait()
                self._become_ready()
                self._announce(url, " from partitions %(partitions)s", partitions=partitions)
                await session.run(self.stopping)

            await run_until_first_ends(
                learn(), *([session.relay.run(begun)] if session.relay else [])
            )

    async def _watch_lag(self) -> None:
        """Asks on a connection of its own, so that a session's consumer that has silently stopped shows."""
        async with self._cluster.consumer() as consumer:
            while True:
                await asyncio.sleep(_LAG_INTERVAL)
                session = self._session
                if session is None or not session.fetcher.offsets:
                    self._broker_answers = True
                    continue
                try:
                    ends = await asyncio.wait_for(
                        consumer.end_offsets(list(session.fetcher.offsets)), _PROBE_TIMEOUT
                    )
                except (KafkaError, TimeoutError):
                    self._broker_answers = False
                    continue
                self._broker_answers = True
                if session is self._session:
                    self._note_lag(session, ends)

    def _note_lag(self, session: Session, ends: Mapping[TopicPartition, int]) -> None:
        """Records that are not yet fetched may be any model's, so they count for each on their partition."""
        unread = {
            place: max(end - session.fetcher.offsets[place], 0) for place, end in ends.items()
        }
        session.fetcher.awaited = session.fetcher.awaited or {
            place for place, count in unread.items() if count
        }
        self._lag, by_model = sum(unread.values()), Counter[str]()
        for place, count in unread.items():
            for name, waiting in session.waiting_on(place.partition).items():
                self._lag += waiting
                by_model[name] += count + waiting
        self.host.lag.update(by_model)

    async def _watch_layout(self) -> None:
        async with self._cluster.admin() as admin:
            while True:
                await asyncio.sleep(_LAYOUT_INTERVAL)
                with suppress(KafkaError, TimeoutError):
                    counts = await asyncio.wait_for(
                        partition_counts(admin, self._topics), _PROBE_TIMEOUT
                    )
                    check_partition_count(self._topics, counts, self._counts[self._topics.cases])
                    found = await asyncio.wait_for(self._id_of_cases(admin), _PROBE_TIMEOUT)
                    require_same_topic(self._topics.cases, self._topic_id, found)
