"""How far `serve --spread` on eight partitions ends from one pass, for cases that come live and as a backlog."""

import time
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import orjson

from beliefstream import Learner, Network, load
from beliefstream.io.networks.formats import write_network
from benchmarks.fleets import loss_of, trial
from benchmarks.measure import print_table
from benchmarks.serving import Workers, running_broker

RATES = {"1,000 a second": 1000.0, "all at once": float("inf")}
SEEDS = 2


def _paced(prior: Network, cases: Sequence[dict[str, str]], rate: float) -> Iterator[tuple[str, bytes]]:
    begun = time.perf_counter()
    for number, case in enumerate(cases):
        if (early := begun + number / rate - time.perf_counter()) > 0.01:
            time.sleep(early)
        yield prior.name, orjson.dumps({"id": number, "evidence": case})


def gap(broker: str, scratch: Path, truth: Network, seed: int, rate: float) -> float:
    prior, cases, tests = trial(truth, seed)
    write_network(prior, net := scratch / "prior.json")
    with Workers(broker, net, "--spread", "--partitions", 8) as worker:
        worker.learn(_paced(prior, cases, rate))
        (learned := scratch / "learned.json").write_bytes(worker.get(f"/models/{prior.name}"))
    (one := Learner(net)).learn_many(cases)
    return loss_of(Learner(learned), tests) - loss_of(one, tests)


def run(folder: Path) -> None:
    with running_broker() as (broker, scratch):
        rows = []
        for name, (pace, rate) in product(("alarm", "child"), RATES.items()):
            gaps = [gap(broker, scratch, load(folder / f"{name}.bif.gz"), seed, rate) for seed in range(SEEDS)]
            rows.append([name.upper(), pace, ", ".join(f"{it:+.4f}" for it in gaps)])
    print_table("Eight partitions, in nats above one pass", ["Network", "Cases come", "By seed"], rows)
