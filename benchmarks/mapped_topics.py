"""The Kafka worker's processor time for a nested JSON record of a mapped topic, beside that for a native event."""

from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path

import orjson
from confluent_kafka.admin import AdminClient, NewTopic  # type: ignore[attr-defined]

from beliefstream import load, simulate
from benchmarks.measure import in_turns, micros, print_table, ratios, spread
from benchmarks.serving import Workers, running_broker

CASES, WARM_UP, ROUNDS = 60_000, 12_000, 5
#: For each mapped topic, the field that holds a node's finding.
FIELDS: dict[str, Callable[[str], str]] = {"named-as-nodes": str, "renamed": str.lower}


def run(folder: Path) -> None:
    network, numbers = load(net := folder / "alarm.bif.gz"), count()
    cases = list(simulate(network, CASES, missing=0.3, seed=1))
    streams = [
        {"topic": topic, "id": "ticket.number", "evidence": {it: f"readings.{field(it)}" for it in network.index}}
        for topic, field in FIELDS.items()
    ]
    with running_broker() as (broker, scratch):
        (mapping := scratch / "mapping.json").write_bytes(orjson.dumps({"streams": streams}))
        admin = AdminClient({"bootstrap.servers": broker, "log_level": 0})
        for created in admin.create_topics([NewTopic(topic, 7, 1) for topic in FIELDS]).values():
            created.result()
        with Workers(broker, net, "--mapping", mapping) as worker:

            def native(size: int) -> float:
                values = [orjson.dumps({"id": next(numbers), "evidence": case}) for case in cases[:size]]
                return worker.learn((network.name, it) for it in values)[0] / size

            def mapped(topic: str) -> float:
                readings = ({FIELDS[topic](node): it for node, it in case.items()} for case in cases)
                values = [orjson.dumps({"ticket": {"number": next(numbers)}, "readings": it}) for it in readings]
                return worker.learn(((f"asset-{at % 100}", it) for at, it in enumerate(values)), topic)[0] / CASES

            native(WARM_UP)
            times = in_turns({"native": partial(native, CASES)} | {it: partial(mapped, it) for it in FIELDS}, ROUNDS)
    rows = [[name, micros(it), spread(ratios(it, times["native"]))] for name, it in times.items()]
    print_table("A mapped record on ALARM, in the worker's processor time", ["Records", "µs", "Ratio"], rows)
