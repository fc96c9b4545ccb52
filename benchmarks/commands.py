"""What the command line adds to the kernel: `replay` of a long log, and the start of `query`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from beliefstream import Learner, load, simulate
from beliefstream.formats.logs import write_log
from beliefstream.inference.evidence import Encoder
from beliefstream.learning.kernel import AUTO
from benchmarks.measure import figure, in_turns, memory_of, micros, print_table, ratios, spread, timed

COMMAND = [sys.executable, "-m", "beliefstream"]
# Logs repeat this many distinct cases.
_DISTINCT = 50_000
_MILLION = 1_000_000


def run(folder: Path) -> None:
    net = folder / "alarm.bif.gz"
    _start_up(net)
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Log", "`replay`, µs", "Kernel, µs", "Ratio", "MiB at 1 million", "MiB at 10 million"]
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


def _replay_rows(net: Path, scratch: Path) -> Iterator[list[str]]:
    network = load(net)
    cases = list(simulate(network, _DISTINCT, missing=0.5, seed=0))
    encoded, _ = Encoder(network).encode(cases)

    def kernel() -> float:
        learner = Learner(network)
        learner.warm_up()
        return timed(lambda: [learner._run(encoded, {}, AUTO, []) for _ in range(_MILLION // _DISTINCT)]) / _MILLION

    for label, name in (("CSV", "log.csv"), ("JSON Lines", "log.jsonl")):
        write_log(cases, network.states, scratch / name)
        header, _, body = (
            (scratch / name).read_bytes().partition(b"\n")
            if label == "CSV"
            else (b"", b"", (scratch / name).read_bytes())
        )
        (scratch / name).write_bytes(header + b"\n" + body * (_MILLION // _DISTINCT))
        line = [*COMMAND, "replay", str(net), "--out", str(scratch / "out.yaml")]
        peaks: list[float] = []

        def replay(line: list[str] = line, name: str = name, peaks: list[float] = peaks) -> float:
            seconds, peak = _run([*line, str(scratch / name)], [])
            peaks.append(peak)
            return seconds / _MILLION

        times = in_turns({"replay": replay, "kernel": kernel}, 2)
        _, long_peak = _run([*line, "-"], [header + b"\n", *[body] * (10 * _MILLION // _DISTINCT)])
        ratio = spread(ratios(times["replay"], times["kernel"]))
        yield [label, micros(times["replay"]), micros(times["kernel"]), ratio, figure(max(peaks)), figure(long_peak)]


def _run(line: list[str], chunks: list[bytes]) -> tuple[float, float]:
    """Seconds and peak MiB of a command that is fed `chunks`."""
    start = time.perf_counter()
    process = subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    assert process.stdin is not None
    with process.stdin:
        process.stdin.writelines(chunks)
    peak = 0.0
    while process.poll() is None:
        with suppress(OSError, StopIteration):  # it has just ended
            peak = memory_of(process.pid, "VmHWM")
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{' '.join(line)} failed")
    return time.perf_counter() - start, peak
