"""What a mapping adds to an event's cost in the processor. A worker's own costs, such as Kafka's, are left out."""

import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import orjson

from beliefstream import load, simulate
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import Mapped
from beliefstream.io.mappings.reading import parse_mapping
from beliefstream.network.model import Network
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from benchmarks.measure import in_turns, micros, print_table, ratios, spread

_CASES, _BATCH = 5000, 500
_PUMP = Path(__file__).parent.parent / "pipeline/beliefstream/examples/pump-station.yaml"


def run(folder: Path) -> None:
    rows = []
    for network in (load(_PUMP), load(folder / "alarm.bif.gz")):
        cases = list(simulate(network, _CASES, missing=0.5, seed=0))
        events = [{"id": n, "time": "2026-03-01T09:30:00Z", "evidence": it} for n, it in enumerate(cases)]
        records = [{"ticket": {"n": n}, "ms": 1772357400000, "kind": "real", "at": it} for n, it in enumerate(cases)]
        mapping = {"id": "ticket.n", "time": "ms", "where": "kind == 'real'"}
        evidence = {name: f'at."{name}"' for name in network.states}
        mapper = Mapper(parse_mapping(orjson.dumps(mapping | {"evidence": evidence}).decode()))
        jobs = {
            "native": partial(_cost, network, events, iter),
            "mapped": partial(_cost, network, records, partial(_mapped, mapper)),
        }
        costs = in_turns(jobs, 7)
        ratio = spread(ratios(costs["mapped"], costs["native"]))
        rows.append([network.name, str(len(evidence)), micros(costs["native"]), micros(costs["mapped"]), ratio])
    print_table("Mapped records", ["Network", "Paths", "Native, µs", "Mapped, µs", "Ratio"], rows)


def _mapped(mapper: Mapper, values: Sequence[bytes]) -> Iterable[bytes]:
    outcomes = (mapper.map(None, value) for value in values)
    return (orjson.dumps(it.event) for it in outcomes if isinstance(it, Mapped))


def _cost(network: Network, records: Sequence[Any], as_events: Callable[[Sequence[bytes]], Iterable[bytes]]) -> float:
    values, processor = list(map(orjson.dumps, records)), Processor(ModelSpec(network))
    start = time.process_time()
    for first in range(0, len(values), _BATCH):
        events = [Event(*it) for it in enumerate(as_events(values[first : first + _BATCH]), first)]
        for results in processor.process(events).results:
            results.to_json()
    seconds = time.process_time() - start
    if processor.counts.learned != len(values):
        raise SystemExit(f"only {processor.counts.learned} of {len(values)} cases were learned")
    return seconds / len(values)
