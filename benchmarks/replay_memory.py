"""The peak memory of `replay` on a million ALARM cases and on ten million, fed through a pipe."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from benchmarks.commands import COMMAND, DISTINCT, LOGS, MILLION, alarm_cases, log_parts
from benchmarks.measure import figure, memory_of, print_table


def run(folder: Path) -> None:
    net = folder / "alarm.bif.gz"
    network, cases = alarm_cases(net)
    with tempfile.TemporaryDirectory() as scratch:
        line = [*COMMAND, "replay", str(net), "-", "--out", f"{scratch}/out.yaml"]
        logs = {label: log_parts(network, cases, Path(scratch, name)) for label, name in LOGS.items()}
        rows = (
            [label, *(figure(_peak(line, [header, *[body] * (times * MILLION // DISTINCT)])) for times in (1, 10))]
            for label, (header, body) in logs.items()
        )
        print_table("Memory of `replay`", ["Log", "MiB at 1 million cases", "MiB at 10 million"], rows)


def _peak(line: list[str], chunks: list[bytes]) -> float:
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
    return peak
