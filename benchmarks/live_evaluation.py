"""What scoring and calibrating the diagnosis costs a service, in the processor's time for an event.

The Kafka worker spends more around the processor, so its share of the cost is smaller still.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import orjson

from beliefstream import load, simulate
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from benchmarks.measure import print_table

DISTINCT, BATCH, BATCHES = 10_000, 2000, 100
SETTINGS = (("alarm", "HYPOVOLEMIA"), ("alarm", None), ("child", "Disease"), ("hepar2", "Cirrhosis"))


def _rows(folder: Path) -> Iterator[list[str]]:
    for name, target in SETTINGS:
        network = load(folder / f"{name}.bif.gz")
        targets = (target,) if target else tuple(node.name for node in network.nodes if not node.parents)
        cases = enumerate(simulate(network, DISTINCT, missing=0.3, seed=1))
        payloads = [orjson.dumps({"id": number, "evidence": case}) for number, case in cases]
        scoring, plain = (Processor(ModelSpec(network, targets=targets)) for _ in range(2))
        plain.scorer.scores.clear()
        seconds = {scoring: 0.0, plain: 0.0}
        for start in range(0, BATCH * BATCHES, BATCH):
            # A round of cases under its own source is not taken for retries.
            source = b'{"source":%d,' % (start // DISTINCT)
            events = [Event(at, source + payloads[at % DISTINCT][1:]) for at in range(start, start + BATCH)]
            for processor in seconds:
                begun = time.process_time()
                for results in processor.process(events).results:
                    results.to_json()
                processor.status()
                seconds[processor] += time.process_time() - begun
        times = [f"{1e6 * seconds[it] / (BATCH * BATCHES):.1f}" for it in (plain, scoring)]
        yield [name, target or f"its {len(targets)} roots", *times, f"{1 - seconds[plain] / seconds[scoring]:.0%}"]


def run(folder: Path) -> None:
    header = ["network", "targets", "µs without", "µs with", "throughput lost"]
    print_table(f"Live evaluation over {BATCH * BATCHES:,} events", header, _rows(folder))
