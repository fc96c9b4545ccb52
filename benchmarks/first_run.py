"""The wait for the first `replay`, of 10,000 ALARM cases, and for the first `serve` to be ready, on a cold cache."""

import statistics
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from beliefstream import load, simulate
from benchmarks.commands import COMMAND, log_parts
from benchmarks.measure import figure, in_turns, print_table, ratios, spread, timed
from benchmarks.release import TODAY, Version, release


def run(folder: Path) -> None:
    net = folder / "alarm.bif.gz"
    network = load(net)
    with tempfile.TemporaryDirectory() as scratch:
        log_parts(network, list(simulate(network, 10_000, missing=0.5, seed=0)), log := Path(scratch, "log.csv"))
        rows = (
            _row(name, job) for name, job in (("replay", partial(_replay, net, log)), ("serve", partial(_serve, net)))
        )
        print_table("The first run", ["Command", "The release, s", "Today, s", "Ratio"], rows)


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
