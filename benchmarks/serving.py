"""Workers on a broker of their own, fed and watched from outside."""

import os
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import urlopen

import confluent_kafka
import orjson

from benchmarks.commands import COMMAND
from tools.kafka.broker import ApacheKafka, free_port


@contextmanager
def running_broker() -> Iterator[tuple[str, Path]]:
    """Its address, and a folder for scratch files."""
    with tempfile.TemporaryDirectory() as scratch:
        broker = ApacheKafka(Path(scratch, "kafka"))
        broker.start()
        try:
            yield broker.address, Path(scratch)
        finally:
            broker.kill()


class Workers:
    """One application. The first worker is the one that is asked."""

    def __init__(self, broker: str, *arguments: object, count: int = 1) -> None:
        self.app, self._learned = f"bench-{uuid.uuid4().hex[:8]}", 0
        self._ports = [free_port() for _ in range(count)]
        line = [*COMMAND, "serve", *map(str, arguments), "--broker", broker, "--app", self.app, "--audit-interval", "0"]
        self.processes = [subprocess.Popen([*line, "--port", str(it)], stderr=subprocess.DEVNULL) for it in self._ports]
        self._producer = confluent_kafka.Producer(
            {"bootstrap.servers": broker, "partitioner": "murmur2_random", "log_level": 0}
        )

    def __enter__(self) -> "Workers":
        for port in self._ports:
            while not self.get("/readyz", port):
                time.sleep(0.25)
        time.sleep(5 * (len(self._ports) > 1))  # for the last rebalance
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
            process.wait()

    def get(self, path: str, port: int | None = None) -> bytes:
        if any(process.poll() is not None for process in self.processes):
            raise RuntimeError("a worker has exited")
        with suppress(OSError), urlopen(f"http://127.0.0.1:{port or self._ports[0]}{path}", timeout=60) as reply:
            return bytes(reply.read())
        return b""

    def learn(self, records: Iterable[tuple[str, bytes]], topic: str | None = None) -> tuple[float, float]:
        """The processor time and the wall time until all are learned and in a snapshot."""
        before, begun = self._processor_time(), time.perf_counter()
        for key, value in records:
            while len(self._producer) > 50_000:
                self._producer.poll(0.01)
            self._producer.produce(topic or f"{self.app}.cases", value, key.encode())
            self._learned += 1
        self._producer.flush()
        while True:
            time.sleep(0.25)
            models = orjson.loads(self.get("/models") or b"[]")
            is_saved = all((it["snapshot_position"] or 0) >= it["position"] for it in models)
            if is_saved and sum(it["learned"] for it in models) >= self._learned:
                return self._processor_time() - before, time.perf_counter() - begun

    def _processor_time(self) -> float:
        stats = (Path(f"/proc/{it.pid}/stat").read_text().rpartition(")")[2].split() for it in self.processes)
        return sum(int(it[11]) + int(it[12]) for it in stats) / os.sysconf("SC_CLK_TCK")
