"""The Kafka worker's processor time for a nested JSON record of a mapped topic, beside that for a native event."""

import os
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from urllib.request import urlopen

import confluent_kafka
import orjson
from confluent_kafka.admin import AdminClient, NewTopic  # type: ignore[attr-defined]

from beliefstream import load, simulate
from benchmarks.commands import COMMAND
from benchmarks.measure import print_table
from tools.kafka.broker import ApacheKafka, free_port

CASES, WARM_UP, ROUNDS = 40_000, 12_000, 3


class _Worker:
    def __init__(self, broker: str, net: Path, mapping: Path) -> None:
        self._port, self._learned = free_port(), 0
        options = ["--broker", broker, "--port", str(self._port), "--audit-interval", "0", "--mapping", str(mapping)]
        self.process = subprocess.Popen([*COMMAND, "serve", str(net), *options], stderr=subprocess.DEVNULL)
        self._producer = confluent_kafka.Producer({"bootstrap.servers": broker, "partitioner": "murmur2_random"})
        self._wait()

    def seconds_for(self, topic: str, key: str, values: list[bytes]) -> float:
        before = self._processor_time()
        for value in values:
            self._producer.produce(topic, value, key.encode())
        self._producer.flush()
        self._learned += len(values)
        self._wait()
        return self._processor_time() - before

    def _wait(self) -> None:
        while self.process.poll() is None:
            time.sleep(0.25)
            with suppress(OSError), urlopen(f"http://127.0.0.1:{self._port}/models", timeout=60) as reply:
                if orjson.loads(reply.read())[0]["learned"] >= self._learned:
                    return
        raise RuntimeError("the worker has exited")

    def _processor_time(self) -> float:
        user, system = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def run(folder: Path) -> None:
    network = load(net := folder / "alarm.bif.gz")
    cases = list(simulate(network, CASES, missing=0.3, seed=1))
    with tempfile.TemporaryDirectory() as scratch:
        paths = {name: f"readings.{name}" for name in network.index}
        (mapping := Path(scratch, "mapping.json")).write_bytes(
            orjson.dumps({"topic": "plant", "id": "ticket.number", "evidence": paths})
        )
        broker = ApacheKafka(Path(scratch, "kafka"))
        with ExitStack() as stack:
            broker.start()
            stack.callback(broker.kill)
            admin = AdminClient({"bootstrap.servers": broker.address})
            admin.create_topics([NewTopic("plant", 7, 1)])["plant"].result()
            worker, numbers = _Worker(broker.address, net, mapping), count()
            stack.callback(worker.process.kill)

            def native(size: int) -> float:
                values = [orjson.dumps({"id": next(numbers), "evidence": case}) for case in cases[:size]]
                return worker.seconds_for("beliefstream.cases", network.name, values) / size

            def mapped(size: int) -> float:
                values = [
                    orjson.dumps({"ticket": {"number": next(numbers)}, "readings": case}) for case in cases[:size]
                ]
                return worker.seconds_for("plant", "an asset", values) / size

            native(WARM_UP)
            times = [(native(CASES), mapped(CASES)) for _ in range(ROUNDS)]
    rows = [[f"{1e6 * own:.0f}", f"{1e6 * theirs:.0f}", f"{theirs / own:.2f}"] for own, theirs in times]
    print_table("A mapped record on ALARM, in the worker's processor time", ["native, µs", "mapped, µs", "ratio"], rows)
