"""What the command line adds to the kernel: `replay` of a long log, and the start of `query`."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from beliefstream import Learner, Network, load, simulate
from beliefstream.formats.logs import write_log
from beliefstream.inference.evidence import Encoder
from beliefstream.learning.kernel import AUTO
from benchmarks.measure import figure, in_turns, micros, print_table, ratios, spread, timed

COMMAND = [sys.executable, "-m", "beliefstream"]
# Logs repeat this many distinct cases.
DISTINCT = 50_000
MILLION = 1_000_000
LOGS = {"CSV": "log.csv", "JSON Lines": "log.jsonl"}


def run(folder: Path) -> None:
    net = folder / "alarm.bif.gz"
    _start_up(net)
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Job", "Seconds", "Against the kernel"]
        print_table("Replay of a million ALARM cases", header, _replay_rows(net, Path(scratch)))


def _start_up(net: Path) -> None:
    lines = {
        "imports": [sys.executable, "-c", "import numpy, numba, pydantic"],
        "`query` on ALARM": [*COMMAND, "query", str(net), "-e", "BP=LOW"],
        "`query` on INSURANCE": [*COMMAND, "query", str(net.with_name("insurance.bif.gz")), "-e", "Age=Adult"],
        "`query` on ANDES": [*COMMAND, "query", str(net.with_name("andes.bif.gz"))],
        "`--help`": [*COMMAND, "--help"],
    }
    jobs = {
        name: partial(timed, partial(subprocess.run, line, check=True, stdout=subprocess.DEVNULL))
        for name, line in lines.items()
    }
    times = {name: values[1:] for name, values in in_turns(jobs, 8).items()}  # the first round warms the caches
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
        learner = Learner(network)
        for _ in range(MILLION // DISTINCT):
            learner._run(encoded, {}, AUTO, [])

    Learner(network).warm_up()
    jobs = {"kernel": partial(timed, kernel)}
    for label, name in LOGS.items():
        header, body = log_parts(network, cases, scratch / name)
        (scratch / name).write_bytes(header + body * (MILLION // DISTINCT))
        line = [*COMMAND, "replay", str(net), str(scratch / name), "--out", str(scratch / "out.yaml")]
        jobs[label] = partial(timed, partial(subprocess.run, line, check=True, capture_output=True))
    times = in_turns(jobs, 2)
    for label, seconds in times.items():
        yield [label, figure(statistics.median(seconds)), spread(ratios(seconds, times["kernel"]))]
