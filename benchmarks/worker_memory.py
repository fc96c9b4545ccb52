"""The Kafka worker's memory with many models, and under a flood of bad events."""

import json
import statistics
import tempfile
from collections.abc import Sequence
from pathlib import Path

from beliefstream import load
from beliefstream.io.networks.native import to_document
from benchmarks.measure import figure, memory_of, print_table
from benchmarks.worker import Line, alarm_on_kafka


def run(folder: Path) -> None:
    with alarm_on_kafka(folder) as (broker, cases, net), tempfile.TemporaryDirectory() as scratch:
        _memory(broker, cases, net, Path(scratch))


def _memory(broker: str, cases: Sequence[bytes], net: Path, scratch: Path) -> None:
    document, nets = to_document(load(net)), [scratch / f"m{number}.json" for number in range(1000)]
    for path in nets:
        path.write_text(json.dumps(document | {"name": path.stem}))

    def with_models(count: int) -> float:
        line = Line(broker, cases)
        with line.running(nets[:count]) as process:
            line.send(20_000, lambda number: f"m{number % count}")
            line.await_outputs(20_000)
            return memory_of(process, "VmRSS")

    one, many = with_models(1), with_models(len(nets))
    row = [figure(one), figure(many), figure((many - one) / (len(nets) - 1) * 1024)]
    print_table("Copies of ALARM on one worker", ["1 model, MiB", "1,000 models, MiB", "Each model, KiB"], [row])

    bad = [b'{"BP": "state #"}', b'{"node #": "LOW"}', b'{"BP": {"LOW": -#.5}}', b"\xff#", b'{"BP": [[#']
    line, row = Line(broker, [event for pair in zip(cases, bad * 1000, strict=True) for event in pair]), []
    with line.running([net]) as process:
        for _ in range(2):
            readings = []  # several, as a running audit holds memory for a while
            for _ in range(10):
                line.send(40_000)
                line.await_outputs(40_000)
                readings.append(memory_of(process, "VmRSS"))
            row.append(f"{figure(statistics.median(readings))} ({figure(min(readings))}–{figure(max(readings))})")
    print_table("Every second event bad", ["Over the first 400,000 events, MiB", "Over the next 400,000, MiB"], [row])
