"""What members cost one worker, and what a second worker or job gains on a costly model."""

import random
import statistics
import subprocess
from functools import partial
from pathlib import Path

import orjson

from beliefstream import load, simulate
from beliefstream.io.networks.native import to_document
from benchmarks.commands import COMMAND
from benchmarks.fleets import EXAMPLES
from benchmarks.measure import figure, in_turns, memory_of, print_table, ratios, spread, timed
from benchmarks.serving import Workers, running_broker

WARM_UP, EVENTS, COSTLY_CASES = 60_000, 200_000, 3000


def _members(broker: str, scratch: Path) -> None:
    network = load(net := EXAMPLES / "pump-station.yaml")
    cases, chance = list(simulate(network, 5000, missing=0.3, seed=0)), random.Random(0)
    ten = [scratch / f"m{number}.json" for number in range(10)]
    for path in ten:
        path.write_bytes(orjson.dumps(to_document(network) | {"name": path.stem}))

    def measured(members: int, *arguments: object, names: tuple[str, ...] = (network.name,)) -> list[float]:
        def events(start: int, stop: int) -> list[tuple[str, bytes]]:
            each = (number if number < members else chance.randrange(members) for number in range(start, stop))
            fields = (
                {"id": n, "member": f"pump-{it}", "evidence": cases[n % 5000]} for n, it in enumerate(each, start)
            )
            return [(chance.choice(names), orjson.dumps(it)) for it in fields]

        with Workers(broker, *arguments) as worker:
            worker.learn(events(0, WARM_UP))
            seconds, _ = worker.learn(events(WARM_UP, WARM_UP + EVENTS))
            scrape = statistics.median(timed(partial(worker.get, "/metrics")) for _ in range(15))
            series = sum(not line.startswith(b"#") for line in worker.get("/metrics").splitlines())
            return [1e6 * seconds / EVENTS, memory_of(worker.processes[0].pid, "VmHWM"), series, 1e3 * scrape]

    found = {"one model": measured(1, net), "ten models": measured(1, *ten, names=tuple(it.stem for it in ten))}
    found |= {f"{count:,} members": measured(count, net, "--fleet") for count in (1000, 10_000)}
    rows = [[name, f"{found['one model'][0] / it[0]:.2f}×", *map(figure, it)] for name, it in found.items()]
    header = ["One worker has", "Throughput", "Processor time, µs", "Peak memory, MiB", "Series", "Scrape, ms"]
    print_table("The pump station on four partitions", header, rows)


def _costly(broker: str, scratch: Path, net: Path) -> None:
    network, log = load(net), scratch / "cases.jsonl"
    lines = [orjson.dumps({"evidence": it}) for it in simulate(network, COSTLY_CASES, missing=0.9, seed=0)]
    log.write_bytes(b"\n".join(lines))

    def replay(jobs: int) -> float:
        line = [*COMMAND, "replay", str(net), str(log), "--out", str(scratch / "out.json"), "--jobs", str(jobs)]
        return timed(lambda: subprocess.run(line, check=True, capture_output=True))

    def serve(count: int) -> float:
        with Workers(broker, net, "--target", network.nodes[0].name, *["--spread"] * (count > 1), count=count) as it:
            it.learn((network.name, line) for line in lines[:50])
            return it.learn((network.name, line) for line in lines)[1]

    rows = []
    for name, job in (("replay --jobs", replay), ("serve --spread", serve)):
        times = in_turns({"one": partial(job, 1), "two": partial(job, 2)}, 1)
        rows.append([name, *(figure(it[0]) for it in times.values()), spread(ratios(*times.values()))])
    print_table(f"{COSTLY_CASES:,} cases of MUNIN, in wall time", ["", "One, s", "Two, s", "Ratio"], rows)


def run(folder: Path) -> None:
    with running_broker() as (broker, scratch):
        _members(broker, scratch)
        _costly(broker, scratch, folder / "munin.bif.gz")
