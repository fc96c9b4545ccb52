"""The Kafka worker on ALARM beside the release's, its Kafka client alone, and a bare Faust agent.

Throughput is on the events that `send` makes of a CSV with ids and times. Latency is at half that agent's full load.
"""

import asyncio
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

import confluent_kafka

from beliefstream import load, simulate
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.topics import DEFAULT_PARTITIONS, Topics, create_topics
from benchmarks.commands import COMMAND, time_of, write_events_csv
from benchmarks.measure import figure, in_turns, micros, print_table, processor_time_of, ratios, spread
from benchmarks.release import TODAY, Version, release
from tools.kafka.broker import ApacheKafka

_ID = re.compile(rb'"id": ?(\d+)')
_BARE, _CLIENT = "bare Faust agent", "the Kafka client alone"
_EVENTS = 100_000
_PATIENCE = 240.0
_LATENCY_SECONDS = 6.0


class Line:
    """A fresh application's topics, with a producer at one end and a consumer at the other."""

    def __init__(self, broker: str, cases: Sequence[bytes]) -> None:
        self.broker, self.app, self._cases = broker, f"bench-{uuid.uuid4().hex[:8]}", cases
        self._topics = Topics(self.app)
        asyncio.run(create_topics(Cluster.parse(broker), self._topics, None))
        common = {"bootstrap.servers": broker, "log_level": 0}
        self._producer = confluent_kafka.Producer(common | {"partitioner": "murmur2_random", "linger.ms": 1})
        self._consumer = confluent_kafka.Consumer(common | {"group.id": self.app + "-reader", "fetch.wait.max.ms": 10})
        outputs = self._topics.results, self._topics.dead_letters
        self._consumer.assign(
            [confluent_kafka.TopicPartition(it, at, 0) for it in outputs for at in range(DEFAULT_PARTITIONS)]
        )
        self.sent = self.last_size = 0
        self._process: subprocess.Popen[bytes]

    def send(self, count: int, model: Callable[[int], str] = lambda _: "alarm") -> None:
        for number in range(self.sent, self.sent + count):
            while len(self._producer) > 50_000:
                self._producer.poll(0.01)
            findings = self._cases[number % len(self._cases)].replace(b"#", b"%d" % number)
            event = b'{"id": %d, "time": "%b", "evidence": %b}' % (number, time_of(number).encode(), findings)
            self._producer.produce(self._topics.cases, event, model(number))
        self.sent += count
        self._producer.poll(0)

    def send_log(self, log: Path) -> None:
        TODAY.call([*COMMAND, "send", log, "--model", "alarm", "--broker", self.broker, "--app", self.app])

    def flush(self) -> None:
        self._producer.flush(_PATIENCE)

    def receive(self, seconds: float) -> list[confluent_kafka.Message]:
        return self._consumer.consume(10_000, seconds)

    def await_outputs(self, count: int) -> list[float]:
        """When each of the next `count` outputs was made, in seconds."""
        self.flush()
        times: list[float] = []
        deadline = time.monotonic() + _PATIENCE
        while len(times) < count:
            if time.monotonic() > deadline or self._process.poll() is not None:
                raise SystemExit(f"only {len(times)} of {count} results came")
            messages = self.receive(0.2)
            times += [message.timestamp()[1] / 1000 for message in messages]
            self.last_size = len(messages[-1]) if messages else self.last_size
        return times

    def running(self, nets: Sequence[Path], version: Version = TODAY) -> AbstractContextManager[int]:
        """The worker on these networks. Gives its process id."""
        line = [*COMMAND, "serve", *map(str, nets), "--broker", self.broker, "--app", self.app, "--port", "0"]
        return self._running(line, version)

    def running_module(self, name: str, *arguments: object) -> AbstractContextManager[int]:
        return self._running([sys.executable, "-m", name, self.broker, self.app, *map(str, arguments)], TODAY)

    @contextmanager
    def _running(self, line: Sequence[str], version: Version) -> Iterator[int]:
        process = self._process = subprocess.Popen(line, env=version.environment)
        try:
            yield process.pid
        finally:
            process.kill()
            process.wait()
            self._consumer.close()


Start = Callable[[Line], AbstractContextManager[int]]


@contextmanager
def alarm_on_kafka(folder: Path) -> Iterator[tuple[str, list[bytes], Path]]:
    """A broker's address, simulated cases with half the nodes observed, and their network."""
    net = folder / "alarm.bif.gz"
    cases = [json.dumps(case).encode() for case in simulate(load(net), 5000, missing=0.5, seed=0)]
    with tempfile.TemporaryDirectory() as scratch:
        broker = ApacheKafka(Path(scratch))
        broker.start()
        try:
            yield broker.address, cases, net
        finally:
            broker.kill()


def run(folder: Path) -> None:
    with alarm_on_kafka(folder) as (broker, cases, net), tempfile.TemporaryDirectory() as scratch:
        network, findings = load(net), list(map(json.loads, cases))
        logs = {count: Path(scratch, f"{count}.csv") for count in (_EVENTS, _EVENTS // 10)}
        for count, path in logs.items():
            write_events_csv(network, findings, count * 3 // 2 // len(cases), path)
        _speed(partial(Line, broker, cases), net, logs)


def _speed(new_line: Callable[[], Line], net: Path, logs: Mapping[int, Path]) -> None:
    sizes: dict[str, int] = {}
    contenders: dict[str, Start] = {
        "beliefstream": lambda line: line.running([net]),
        "the release": lambda line: line.running([net], release()),
        _CLIENT: lambda line: line.running_module("benchmarks.bare_client", sizes["beliefstream"]),
        _BARE: lambda line: line.running_module("benchmarks.bare_agent"),
    }
    costs: defaultdict[str, list[float]] = defaultdict(list)

    def throughput(name: str) -> float:
        """The first third warms the worker up."""
        line, count = new_line(), _EVENTS // 10 if name == _BARE else _EVENTS
        line.send_log(logs[count])
        with contenders[name](line) as process:
            first = line.await_outputs(count // 2)
            before, rest = processor_time_of(process), line.await_outputs(count * 3 // 2 - len(first))
            costs[name].append((processor_time_of(process) - before) / len(rest))
        sizes[name] = line.last_size
        return len(rest) / (max(rest) - max(first))

    rates = in_turns({name: partial(throughput, name) for name in contenders}, 3)
    load = statistics.median(rates[_BARE]) / 2

    def latencies(name: str) -> list[float]:
        return statistics.quantiles(_latencies(new_line(), contenders[name], load), n=100)

    cuts = [{name: latencies(name) for name in contenders if name != _CLIENT} for _ in range(3)]
    rows = (
        [
            *(name, figure(statistics.median(rates[name])), spread(ratios(rates[name], rates[_BARE]))),
            *(micros(costs[name]), spread(ratios(costs["the release"], costs[name]))),
            *(", ".join(figure(it[name][at] * 1e3) for it in cuts if name in it) for at in (49, 98)),
        ]
        for name in contenders
    )
    header = ["Worker", "Events a second", "Ratio", "Processor µs for an event", "The release's, over it"]
    print_table("On Kafka", [*header, f"p50 at {load:,.0f} a second, ms", "p99, ms"], rows)


def _latencies(line: Line, start_worker: Start, rate: float) -> list[float]:
    with start_worker(line):
        line.send(1000)
        line.await_outputs(1000)
        first, count, start = line.sent, int(rate * _LATENCY_SECONDS), time.perf_counter()
        latencies: list[float] = []
        while len(latencies) < count and time.perf_counter() < start + _PATIENCE:
            line.send(min(int((time.perf_counter() - start) * rate), count) - (line.sent - first))
            messages, now = line.receive(0.001), time.perf_counter()
            # Timed from when the event was due, so that a producer that falls behind hides nothing.
            numbers = (int(match[1]) for message in messages if (match := _ID.search(message.value() or b"")))
            latencies += [now - start - (number - first) / rate for number in numbers]
    return latencies
