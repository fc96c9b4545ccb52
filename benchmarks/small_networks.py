"""Our whole learning step against the faster peer's posteriors, with half the nodes observed.

Learning is `learn_many`, drift detection included, from a pandas frame of text and from dicts. The kernel has its cases
encoded already. A peer only computes the posteriors of the unobserved nodes, of fewer cases, as it is slower.
The fastest of the four peer engines counts. Each is checked
against our posteriors on one case, and one that differs is labelled with how far it is off.
"""

import statistics
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas

from beliefstream import Learner, load, simulate
from beliefstream.cases.batch import CaseBatch
from beliefstream.model.learner import engine_of
from benchmarks.measure import figure, micros, print_table, ratios, spread, timed
from benchmarks.peers import PEERS, check_agreement

NAMES = ["alarm", "child", "hailfinder", "hepar2", "win95pts", "insurance", "andes", "pathfinder"]
_OURS = "frame", "dicts", "kernel"
_ROUNDS, _CASES = 5, 10_000
_SECONDS_PER_ROUND = 0.4


def run(folder: Path) -> None:
    header = ["Network", "Faster peer", "Peer, µs", "From a frame, µs", *(f"Ratio, {it}" for it in _OURS)]
    print_table("Time for one case", header, _rows(folder))


def _rows(folder: Path) -> Iterator[list[str]]:
    results = []
    for name in NAMES:
        peer, times = _measure(folder / f"{name}.bif.gz")
        results.append([ratios(times["peer"], times[job]) for job in _OURS])
        yield [name.upper(), peer, micros(times["peer"]), micros(times["frame"]), *map(spread, results[-1])]
    means = [statistics.geometric_mean(map(statistics.median, column)) for column in zip(*results, strict=True)]
    yield ["geometric mean", "", "", "", *(f"{figure(mean)}×" for mean in means)]


def _measure(path: Path) -> tuple[str, dict[str, list[float]]]:
    network = load(path)
    stream = simulate(network, 2**62, missing=0.5, seed=0)
    trial, reader = list(islice(stream, 8)), Learner(network)
    engine_of(reader).warm_up()
    ours = {name: list(posterior.values()) for name, posterior in reader.predict_one(trial[-1]).items()}
    engines = {peer: build(network) for peer, build in PEERS.items()}
    speeds, gaps = {}, {}
    for peer, engine in engines.items():
        gaps[peer] = check_agreement(ours, engine(trial[-1:]), peer)
        speeds[peer] = timed(lambda: engine(trial)) / len(trial)  # noqa: B023 (called at once)
    peer = min(speeds, key=speeds.__getitem__)

    cases = list(islice(stream, _CASES))
    frame, batch = pandas.DataFrame(cases), engine_of(reader).encode(CaseBatch.of(cases))
    reader.learn_many(frame[:1000])
    fewer = cases[: max(int(_SECONDS_PER_ROUND / speeds[peer]), 50)]

    def one_round() -> dict[str, float]:
        learners = [Learner(network) for _ in _OURS]
        return {
            "peer": timed(lambda: engines[peer](fewer)) / len(fewer),
            "frame": timed(lambda: learners[0].learn_many(frame)) / len(cases),
            "dicts": timed(lambda: learners[1].learn_many(cases)) / len(cases),
            "kernel": timed(lambda: engine_of(learners[2]).learn(batch)) / len(cases),
        }

    rounds = [one_round() for _ in range(_ROUNDS)]
    label = f"{peer} (off by {gaps[peer]:.2f})" if gaps[peer] > 1e-3 else peer
    return label, {job: [it[job] for it in rounds] for job in rounds[0]}
