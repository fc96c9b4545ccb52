"""`replay` of ALARM cases, in processor time with start-up, beside the release and the kernel alone."""

import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from beliefstream import Learner
from beliefstream.cases.batch import CaseBatch
from beliefstream.model.learner import engine_of
from benchmarks.commands import COMMAND, DISTINCT, LOGS, alarm_cases, write_logs
from benchmarks.measure import figure, in_turns, print_table, processor_time, ratios, spread
from benchmarks.release import TODAY, Version, release

_CASES = 200_000
_KERNEL = "the kernel alone"


def run(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        times = _measure(folder / "alarm.bif.gz", Path(scratch))

    def for_a_case(job: str) -> str:
        return figure(statistics.median(times[job]) / _CASES * 1e6)

    rows = [
        [label, for_a_case(label), for_a_case(_old(label)), spread(ratios(times[_old(label)], times[label]))]
        for label in LOGS
    ]
    header = ["Log", "µs for a case", "The release, µs", "Times as fast"]
    print_table(f"Replay of {_CASES:,} ALARM cases", header, [*rows, [_KERNEL, for_a_case(_KERNEL), "", ""]])


def _old(label: str) -> str:
    return f"{label}, by the release"


def _measure(net: Path, scratch: Path) -> dict[str, list[float]]:
    network, cases = alarm_cases(net)
    batch, repeats = engine_of(Learner(network)).encode(CaseBatch.of(cases)), _CASES // DISTINCT

    def kernel() -> None:
        engine = engine_of(Learner(network))
        for _ in range(repeats):
            engine.learn(batch)

    def replay(version: Version, label: str, out: str) -> None:
        name, options = LOGS[label]
        version.call([*COMMAND, "replay", net, scratch / name, "--out", scratch / f"{out}.yaml", *options])

    jobs: dict[str, Callable[[], None]] = {_KERNEL: kernel}
    for label in LOGS:
        jobs[label] = partial(replay, TODAY, label, label)
        jobs[_old(label)] = partial(replay, release(), label, _old(label))
    write_logs(network, cases[:5000], 1, scratch)
    for job in jobs.values():  # so that no kernel is compiled later
        job()
    write_logs(network, cases, repeats, scratch)
    times = in_turns({label: partial(processor_time, job) for label, job in jobs.items()}, 3)
    plain_models = {(scratch / f"{label}.yaml").read_bytes() for label, (_, options) in LOGS.items() if not options}
    if len(plain_models) > 1:
        raise SystemExit("the replays learned different models")
    return times
