"""The wait for the first `replay`, of 10,000 ALARM cases, and for the first `serve` to be ready, on a cold cache.

Then what the fallback to plain Numba costs, against the kernels' own machine code.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from beliefstream import load, simulate
from beliefstream.jit.choosing import PLAIN_VARIABLE
from benchmarks.commands import COMMAND, log_parts
from benchmarks.measure import figure, in_turns, print_table, ratios, spread, timed
from benchmarks.release import TODAY, Version, release

_COSTS = {
    "first_start": "First start, s",
    "start": "Later start, s",
    "memory": "Memory, MiB",
    "learn_many": "`learn_many`, µs a case",
    "learn_one": "`learn_one`, µs",
}


def run(folder: Path) -> None:
    net = folder / "alarm.bif.gz"
    network = load(net)
    with tempfile.TemporaryDirectory() as scratch:
        log_parts(network, list(simulate(network, 10_000, missing=0.5, seed=0)), log := Path(scratch, "log.csv"))
        rows = (
            _row(name, job) for name, job in (("replay", partial(_replay, net, log)), ("serve", partial(_serve, net)))
        )
        print_table("The first run", ["Command", "The release, s", "Today, s", "Ratio"], rows)
    print_fallback(net)


def print_fallback(net: Path) -> None:
    """Times are processor time. A start lasts from the launch of Python until one case is learned."""
    rounds = [(_costs(net, is_plain=False), _costs(net, is_plain=True)) for _ in range(3)]
    rows = []
    for key, label in _COSTS.items():
        main = [costs[key] for costs, _ in rounds]
        plain = [costs[key] for _, costs in rounds]
        medians = [figure(statistics.median(values)) for values in (main, plain)]
        rows.append([label, *medians, spread(ratios(plain, main))])
    print_table("The fallback", ["ALARM", "Machine code", "Plain Numba", "Ratio"], rows)


def _costs(net: Path, *, is_plain: bool) -> dict[str, float]:
    """Measured in two processes: one that fills an empty cache, and one that finds it filled."""
    line = [sys.executable, "-m", "benchmarks.kernel_costs", str(net)]
    with tempfile.TemporaryDirectory() as cache:
        environment = TODAY.caching_in(Path(cache)).environment | {PLAIN_VARIABLE: str(int(is_plain))}
        cold: dict[str, float] = json.loads(subprocess.check_output(line, env=environment))
        warm: dict[str, float] = json.loads(subprocess.check_output(line, env=environment))
    return warm | {"first_start": cold["start"]}


def _row(name: str, job: Callable[[Version, Path], None]) -> list[str]:
    def cold(version: Version) -> float:
        version.call([*COMMAND, name, "--help"])
        with tempfile.TemporaryDirectory() as folder:
            return timed(partial(job, version.caching_in(Path(folder)), Path(folder)))

    old, new = in_turns({"release": partial(cold, release()), "today": partial(cold, TODAY)}, 2).values()
    return [f"`{name}`", figure(statistics.median(old)), figure(statistics.median(new)), spread(ratios(new, old))]


def _replay(net: Path, log: Path, version: Version, folder: Path) -> None:
    version.call([*COMMAND, "replay", net, log, "--out", folder / "out.yaml"])


def _serve(net: Path, version: Version, folder: Path) -> None:
    line = [*COMMAND, "serve", str(net), "--state", str(folder / "state"), "--port", "0", "--log-format", "json"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, env=version.environment) as process:
        is_ready = any('"serving"' in text for text in process.stderr or ())
        process.kill()
    if not is_ready:
        raise SystemExit(f"{' '.join(line)} failed")
