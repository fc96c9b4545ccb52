"""The Kafka worker's processor time for a nested JSON record of a mapped topic, beside that for a native event."""

from itertools import count
from pathlib import Path

import orjson
from confluent_kafka.admin import AdminClient, NewTopic  # type: ignore[attr-defined]

from beliefstream import load, simulate
from benchmarks.measure import print_table
from benchmarks.serving import Workers, running_broker

CASES, WARM_UP, ROUNDS = 40_000, 12_000, 3


def run(folder: Path) -> None:
    network, numbers = load(net := folder / "alarm.bif.gz"), count()
    cases = list(simulate(network, CASES, missing=0.3, seed=1))
    with running_broker() as (broker, scratch):
        paths = {name: f"readings.{name}" for name in network.index}
        (mapping := scratch / "mapping.json").write_bytes(
            orjson.dumps({"topic": "plant", "id": "ticket.number", "evidence": paths})
        )
        admin = AdminClient({"bootstrap.servers": broker})
        admin.create_topics([NewTopic("plant", 7, 1)])["plant"].result()
        with Workers(broker, net, "--mapping", mapping) as worker:

            def native(size: int) -> float:
                values = [orjson.dumps({"id": next(numbers), "evidence": case}) for case in cases[:size]]
                return worker.learn((network.name, it) for it in values)[0] / size

            def mapped(size: int) -> float:
                values = [orjson.dumps({"ticket": {"number": next(numbers)}, "readings": it}) for it in cases[:size]]
                return worker.learn(((f"asset-{at % 100}", it) for at, it in enumerate(values)), "plant")[0] / size

            native(WARM_UP)
            times = [(native(CASES), mapped(CASES)) for _ in range(ROUNDS)]
    rows = [[f"{1e6 * own:.0f}", f"{1e6 * theirs:.0f}", f"{theirs / own:.2f}"] for own, theirs in times]
    print_table("A mapped record on ALARM, in the worker's processor time", ["native, µs", "mapped, µs", "ratio"], rows)
