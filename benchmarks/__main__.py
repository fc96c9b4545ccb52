"""Runs the benchmarks of speed and memory, and prints Markdown. Keep the machine otherwise idle."""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import distributions
from pathlib import Path

PARTS = [
    "small_networks",
    "large_networks",
    "gates",
    "commands",
    "replaying",
    "answering",
    "first_run",
    "large_report",
    "replay_memory",
    "worker",
    "worker_memory",
    "blanks",
    "live_evaluation",
    "mappings",
    "mapped_topics",
    "fleets",
    "fleet_speed",
    "spread_on_kafka",
]


def main() -> None:
    corpus = Path(os.environ.get("CORPUS") or "../shared/corpus")
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=corpus / "networks/bif", help="holds NAME.bif.gz")
    parser.add_argument("--only", choices=PARTS, action="append", help="run just this part")
    arguments = parser.parse_args()
    if not (arguments.folder / "alarm.bif.gz").is_file():
        parser.error(f"{arguments.folder} lacks alarm.bif.gz. Give a folder of the bnlearn repository's networks")
    installed = {it.name.lower(): it.version for it in distributions()}
    names = ("numba", "pyagrum", "bayesian-cpp", "faust-streaming")
    packages = ", ".join(f"{name} {installed[name]}" for name in names if name in installed)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}")
    for part in arguments.only or PARTS:
        import_module(f"benchmarks.{part}").run(arguments.folder)


if __name__ == "__main__":
    main()
