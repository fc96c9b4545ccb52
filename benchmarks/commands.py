"""What the command line adds to the kernel: `replay` of a long log, and the start of `query`."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from beliefstream import Learner, Network, load, simulate
from beliefstream.case_logs.logs import write_log
from beliefstream.inference.evidence import Encoder
from beliefstream.learning.engine import Batch
from beliefstream.learning.learner import engine_of
from benchmarks.measure import figure, in_turns, micros, print_table, ratios, spread, timed
from benchmarks.small_networks import NAMES

COMMAND = [sys.executable, "-m", "beliefstream"]
# Logs repeat this many distinct cases.
DISTINCT = 50_000
MILLION = 1_000_000
LOGS = {"CSV": "log.csv", "JSON Lines": "log.jsonl"}


def run(folder: Path) -> None:
    net = folder / "alarm.bif.gz"
    _start_up(net)
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Job", "Seconds", "Against the kernel", "In processor time"]
        print_table("Replay of a million ALARM cases", header, _replay_rows(net, Path(scratch)))


def _call(line: list[str]) -> None:
    """Python may keep our bytecode, as an installed package has it and the libraries beside it do."""
    settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    subprocess.run(line, check=True, capture_output=True, env=settings)


def _start_up(net: Path) -> None:
    lines = {
        "imports": [sys.executable, "-c", "import numpy, numba, pydantic"],
        **{f"`query` on {it.upper()}": [*COMMAND, "query", str(net.with_name(f"{it}.bif.gz"))] for it in NAMES},
        "`--help`": [*COMMAND, "--help"],
    }
    jobs = {name: partial(timed, partial(_call, line)) for name, line in lines.items()}
    times = {name: values[1:] for name, values in in_turns(jobs, 12).items()}  # the first round warms the caches
    rows = (
        [name, micros([it / 1000 for it in values]), spread(ratios(values, times["imports"]))]
        for name, values in times.items()
    )
    print_table("Start-up", ["Command", "ms", "Against importing numpy, numba and pydantic"], rows)


def alarm_cases(net: Path) -> tuple[Network, list[dict[str, str]]]:
    network = load(net)
    return network, list(simulate(network, DISTINCT, missing=0.5, seed=0))


def log_parts(network: Network, cases: list[dict[str, str]], path: Path) -> tuple[bytes, bytes]:
    """The header of a log in the format that `path` names, and the lines after it."""
    write_log(cases, network.states, path)
    text = path.read_bytes()
    cut = text.index(b"\n") + 1 if path.suffix == ".csv" else 0
    return text[:cut], text[cut:]


def _replay_rows(net: Path, scratch: Path) -> Iterator[list[str]]:
    network, cases = alarm_cases(net)
    encoded, _ = Encoder(network).encode(cases)

    def kernel() -> None:
        engine = engine_of(Learner(network))
        for _ in range(MILLION // DISTINCT):
            engine.learn(Batch(encoded, {}))

    engine_of(Learner(network)).warm_up()
    processor_times: defaultdict[str, list[float]] = defaultdict(list)

    def measure(label: str, job: Callable[[], None]) -> float:
        before, seconds = _processor_time(), timed(job)
        processor_times[label].append(_processor_time() - before)
        return seconds

    jobs = {"kernel": partial(measure, "kernel", kernel)}
    for label, name in LOGS.items():
        header, body = log_parts(network, cases, scratch / name)
        (scratch / name).write_bytes(header + body * (MILLION // DISTINCT))
        line = [*COMMAND, "replay", str(net), str(scratch / name), "--out", str(scratch / "out.yaml")]
        jobs[label] = partial(measure, label, partial(_call, line))
    times = in_turns(jobs, 3)
    for label, seconds in times.items():
        in_processor_time = spread(ratios(processor_times[label], processor_times["kernel"]))
        yield [label, figure(statistics.median(seconds)), spread(ratios(seconds, times["kernel"])), in_processor_time]


def _processor_time() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)
