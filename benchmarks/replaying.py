"""`replay` of a million ALARM cases, in processor time with start-up, beside the kernel alone and the release."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

from beliefstream import Learner
from beliefstream.cases.batch import CaseBatch
from beliefstream.model.learner import engine_of
from benchmarks.commands import COMMAND, DISTINCT, LOGS, MILLION, alarm_cases, log_parts, write_logs
from benchmarks.measure import figure, in_turns, print_table, processor_time, ratios, spread
from benchmarks.release import TODAY, Version, release

_OLD = "the release, CSV"


def run(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        times = _measure(folder / "alarm.bif.gz", Path(scratch))
    rows = (
        [label, figure(statistics.median(it)), spread(ratios(it, times["kernel"])), spread(ratios(times[_OLD], it))]
        for label, it in times.items()
    )
    print_table("Replay of a million ALARM cases", ["Job", "Seconds", "Over the kernel", "The release over it"], rows)


def _measure(net: Path, scratch: Path) -> dict[str, list[float]]:
    network, cases = alarm_cases(net)
    batch, repeats = engine_of(Learner(network)).encode(CaseBatch.of(cases)), MILLION // DISTINCT

    def kernel() -> None:
        engine = engine_of(Learner(network))
        for _ in range(repeats):
            engine.learn(batch)

    def replay(version: Version, log: str) -> None:
        version.call([*COMMAND, "replay", net, scratch / log, "--out", scratch / f"{log}.yaml"])

    write_logs(network, cases, repeats, scratch)
    (scratch / "old.csv").symlink_to(scratch / "log.csv")
    log_parts(network, cases[:5000], scratch / "short.csv")
    engine_of(Learner(network)).warm_up(wide=False)
    for version in (TODAY, release()):
        replay(version, "short.csv")
    jobs = {label: partial(replay, TODAY, log) for label, log in LOGS.items()}
    jobs = {"kernel": partial(kernel), **jobs, _OLD: partial(replay, release(), "old.csv")}
    times = in_turns({label: partial(processor_time, job) for label, job in jobs.items()}, 3)
    if len({(scratch / f"{log}.yaml").read_bytes() for log in LOGS.values()}) > 1:
        raise SystemExit("the replays learned different models")
    return times
