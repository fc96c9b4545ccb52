"""The peak memory of `replay` on 200,000 ALARM cases, and on ten times as many."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from benchmarks.commands import COMMAND, DISTINCT, LOGS, alarm_cases, write_logs
from benchmarks.measure import figure, memory_of, print_table

_COUNTS = 200_000, 2_000_000


def run(folder: Path) -> None:
    net = folder / "alarm.bif.gz"
    network, cases = alarm_cases(net)

    def peaks(count: int) -> list[str]:
        with tempfile.TemporaryDirectory() as scratch:
            write_logs(network, cases, count // DISTINCT, Path(scratch))
            line = [*COMMAND, "replay", str(net), "--out", f"{scratch}/out.yaml"]
            return [figure(_peak([*line, f"{scratch}/{name}", *options])) for name, options in LOGS.values()]

    peaks(DISTINCT)  # or the compiler's memory would count
    header = ["Log", *(f"MiB at {count:,} cases" for count in _COUNTS)]
    print_table("Memory of `replay`", header, zip(LOGS, *map(peaks, _COUNTS), strict=True))


def _peak(line: list[str]) -> float:
    process, peak = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), 0.0
    while process.poll() is None:
        with suppress(OSError, StopIteration):  # it has just ended
            peak = memory_of(process.pid, "VmHWM")
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{' '.join(line)} failed")
    return peak
