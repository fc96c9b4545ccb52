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
from beliefstream.service.kafka.context import WorkerContext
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
from beliefstream.service.service import Service, StorageError, run_until_first_ends
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.processor import ModelSpec
from beliefstream.stream.routing import part_of_member

log = StructuredLogger("beliefstream.runtime.kafka.worker")

# All in seconds.
_LAG_INTERVAL = 0.5
_TOPIC_CHECK_INTERVAL = 5.0
_PROBE_TIMEOUT = 5.0
# How long a session may take to store its outcomes when the group rebalances.
_SETTLING_TIME = 2.0


@dataclass(frozen=True)
class KafkaSettings:
    """The options of `serve` that apply only on Kafka."""

    cluster: Cluster
    topics: Topics
    #: How many partitions to create the topics with. None takes what exists, or else the default.
    partitions: int | None = None
    #: Seconds of silence after which the group gives this worker's partitions to the others.
    session_timeout: float = 10.0
    skip_lost_cases: bool = False
    #: This worker's URL, as the other workers reach it.
    advertise: str | None = None
    recover_lost_models: bool = False
    #: Other people's topics to read through a mapping, if any.
    sources: Sources | None = None


class KafkaWorker(Service):
    """A service that learns from the cases topic, and keeps its models in the changelog.

    Workers with the same `--app` form a group, and divide the partitions among themselves.
    """

    def __init__(
        self, specs: Sequence[ModelSpec], settings: ServiceSettings, kafka: KafkaSettings
    ) -> None:
        super().__init__(specs, settings)
        self._kafka = kafka
        self._cluster = kafka.cluster
        self._topics = kafka.topics
        self._partition_counts: dict[str, int] = {}
        self._message_limits: dict[str, int] = {}
        self._topic_id: str | None = None
        self._producer: Any = None
        self._group: Group | None = None
        self._session: Session | None = None
        # The session, once it has stored all its outcomes ahead of a rebalance.
        self._settled_session: Session | None = None
        self._put_networks: PutNetworks | None = None
        # Those assigned to this worker. None before it has joined, and during a rebalance.
        self._partitions: list[int] | None = None
        self._reassigned = asyncio.Event()
        self._lag = 0
        self._broker_answers = True
        self._post_locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def store(self, name: str, payloads: Sequence[bytes]) -> None:
        if self._producer is None:
            raise StorageError(
                "the worker is not connected to Kafka, and stored nothing. Wait for /readyz"
            )
        records = [Outgoing(name.encode(), payload) for payload in payloads]
        with self._cluster.failures():
            async with self._post_locks[name]:  # keeps the events of one post together
                await send_in_order(self._producer, self._topics.cases, self._home(name), records)

    @property
    def figures(self) -> WorkerFigures:
        relay = self._session.relay if self._session else None
        return super().figures._replace(sources=relay.figures if relay else ())

    async def put(self, put: PutNetwork) -> PutNetwork:
        if self._put_networks is None:
            raise StorageError(
                "the worker is not connected to Kafka, and stored nothing. Wait for /readyz"
            )
        with self._cluster.failures():
            return await self._put_networks.add(put)

    async def catch_up(self) -> None:
        if self._put_networks:
            with self._cluster.failures():
                await self._put_networks.catch_up()

    def parts(self, name: str) -> list[str]:
        count = self._partition_counts.get(self._topics.cases, 1)
        return [self._part_on(name, partition) for partition in range(count)]

    def part_of(self, name: str, member: str | None) -> str:
        if member is None or not self._partition_counts:
            return name
        return self._part_on(
            name, part_of_member(member, self._partition_counts[self._topics.cases])
        )

    def owner(self, name: str) -> str | None:
        if not self._group:
            return None
        partition = partition_in(name)
        if partition is None:
            partition = self._home(name)
        return self._group.owner(partition)

    def _part_on(self, name: str, partition: int) -> str:
        """The name of a model's part on a partition. At its home, that is the model's own name."""
        if self._partition_counts and partition != self._home(name):
            return part_name(name, partition)
        return name

    def _home(self, name: str) -> int:
        return home_partition(name, self._partition_counts[self._topics.cases])

    def _waiting_work(self) -> str | None:
        if not self._broker_answers:
            return "the broker does not answer"
        if not self.ready:
            return "joining the group and recovering the changelog is not finished"
        return f"{self._lag:,} events are waiting" if self._lag else None

    async def _serve(self, url: str) -> None:
        """Prepare the topics, join the group, and follow its assignments until stopped."""
        await run_until_first_ends(self._prepare_topics(), self.stopping.wait())
        if self.stopping.is_set():
            return
        kafka = self._kafka
        cluster = self._cluster
        async with cluster.producer() as self._producer, cluster.consumer() as reader:
            networks = PutNetworks(self.host.catalogue, self._topics, reader, self._producer)
            self._put_networks = networks
            group = Group(
                broker=await cluster.live_broker(),
                security=cluster.security,
                topics=self._topics,
                partitions=self._partition_counts[self._topics.cases],
                url=kafka.advertise or url,
                session_timeout=kafka.session_timeout,
                on_change=self._on_assignment,
            )
            self._group = group
            context = WorkerContext(
                host=self.host,
                cluster=cluster,
                topics=self._topics,
                partition_counts=self._partition_counts,
                message_limits=self._message_limits,
                producer=self._producer,
                write_changelog=group.write,
                made_progress=self._made_progress,
                snapshot_interval=self.settings.snapshot_interval,
                skip_lost_cases=kafka.skip_lost_cases,
                recover_lost_models=kafka.recover_lost_models,
                sources=kafka.sources,
                catch_up=networks.catch_up,
                topic_id=self._topic_id,
            )
            await run_until_first_ends(
                self._follow_assignments(context, url),
                group.run(),
                self._watch_lag(),
                self._watch_topics(),
                networks.follow(),
            )

    async def _prepare_topics(self) -> None:
        """Create the missing topics, and refuse any layout or setting that would lose a model."""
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
        self._partition_counts = await create_topics(cluster, topics, self._kafka.partitions)
        self._message_limits = await review_topics(cluster, topics, self._kafka.partitions)
        await pin_partition_count(cluster, topics, self._partition_counts)
        await cluster.require_groups(topics.app, topics.progress_group)
        async with cluster.admin() as admin:
            self._topic_id = await self._cases_topic_id(admin)
        self._made_progress()

    async def _cases_topic_id(self, admin: Any) -> str | None:
        ids = await topic_ids(admin, [self._topics.cases])
        return ids.get(self._topics.cases)

    def _on_assignment(self, partitions: list[int] | None) -> None:
        if partitions is None and self._partitions is not None:
            log.info(
                "rebalancing", "the group is rebalancing, so this worker lets go of its partitions"
            )
        self._partitions = partitions
        self._reassigned.set()

    async def _follow_assignments(self, context: WorkerContext, url: str) -> None:
        """Run one session after another, each until the next rebalance.

        The models stay in memory for the next session only if every outcome was stored. Otherwise
        they are ahead of their results, and must be recovered from the changelog.
        """
        while not self.stopping.is_set():
            self._reassigned.clear()
            work = (
                self.stopping.wait()
                if self._partitions is None
                else self._run_session(context, self._partitions, url)
            )
            try:
                await run_until_first_ends(work, self._settle_when_reassigned())
            finally:
                if self._session and self._session is not self._settled_session:
                    self.host.close_all()
                self.ready = False
                self._session = None
                self._settled_session = None
                self._lag = 0

    async def _settle_when_reassigned(self) -> None:
        """Wait for a rebalance, and then give the session a moment to store its outcomes."""
        await self._reassigned.wait()
        session = self._session
        if session:
            self.ready = False
            with suppress(TimeoutError):
                await asyncio.wait_for(session.settle(), _SETTLING_TIME)
                self._settled_session = session

    async def _run_session(self, context: WorkerContext, partitions: list[int], url: str) -> None:
        """Recover the models of these partitions, and learn until stopped or cancelled."""
        async with self._cluster.consumer(self._topics.progress_group) as consumer:
            await context.catch_up()
            session = Session(context, consumer, partitions)
            await session.recover()
            self._session = session
            relay_has_begun = asyncio.Event()

            async def learn() -> None:
                if session.relay:
                    await relay_has_begun.wait()
                self._become_ready()
                self._announce(url, " from partitions %(partitions)s", partitions=partitions)
                await session.run(self.stopping)

            jobs = [learn()]
            if session.relay:
                jobs.append(session.relay.run(relay_has_begun))
            await run_until_first_ends(*jobs)

    async def _watch_lag(self) -> None:
        """Keep measuring how far the session is behind the ends of its partitions.

        This has a connection of its own, so that it notices if the session's consumer hangs.
        """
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
        """Update the worker's lag and each model's, given the end offset of each partition.

        A record that is not yet fetched may be any model's, so it counts for all on its partition.
        """
        fetcher = session.fetcher
        unread = {
            topic_partition: max(end - fetcher.offsets[topic_partition], 0)
            for topic_partition, end in ends.items()
        }
        if not fetcher.awaited:
            fetcher.awaited = {
                topic_partition for topic_partition, count in unread.items() if count
            }
        self._lag = sum(unread.values())
        by_model = Counter[str]()
        for topic_partition, count in unread.items():
            for name, waiting in session.waiting_on(topic_partition.partition).items():
                self._lag += waiting
                by_model[name] += count + waiting
        self.host.lag.update(by_model)

    async def _watch_topics(self) -> None:
        """End the worker if the cases topic is recreated, or the number of partitions changes."""
        async with self._cluster.admin() as admin:
            while True:
                await asyncio.sleep(_TOPIC_CHECK_INTERVAL)
                with suppress(KafkaError, TimeoutError):
                    counts = await asyncio.wait_for(
                        partition_counts(admin, self._topics), _PROBE_TIMEOUT
                    )
                    check_partition_count(
                        self._topics, counts, self._partition_counts[self._topics.cases]
                    )
                    found = await asyncio.wait_for(self._cases_topic_id(admin), _PROBE_TIMEOUT)
                    require_same_topic(self._topics.cases, self._topic_id, found)
