"""What the Kafka client alone costs the worker: `python -m benchmarks.bare_client BROKER APP BYTES`.

It reads each event and writes a result of that size, with the worker's settings and batches, and looks at neither.
"""

import asyncio
import sys

from aiokafka import TopicPartition

from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.records import Outgoing, send_in_order
from beliefstream.service.kafka.topics import DEFAULT_PARTITIONS, Topics


async def serve(cluster: Cluster, topics: Topics, result: Outgoing) -> None:
    async with cluster.consumer() as consumer, cluster.producer() as producer:
        consumer.assign(places := [TopicPartition(topics.cases, at) for at in range(DEFAULT_PARTITIONS)])
        for place in places:
            consumer.seek(place, 0)
        while True:
            for place, records in (await consumer.getmany(timeout_ms=100, max_records=4000)).items():
                await send_in_order(producer, topics.results, place.partition, [result] * len(records))


if __name__ == "__main__":
    asyncio.run(serve(Cluster.parse(sys.argv[1]), Topics(sys.argv[2]), Outgoing(b"alarm", bytes(int(sys.argv[3])))))
