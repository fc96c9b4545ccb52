"""How long commands take to start, and the logs that other parts give them."""

import sys
from functools import partial
from pathlib import Path

import pandas

from beliefstream import Network, load, simulate
from beliefstream.io.logs.logs import write_log
from benchmarks.measure import in_turns, micros, print_table, ratios, spread, timed
from benchmarks.release import TODAY
from benchmarks.small_networks import NAMES

COMMAND = [sys.executable, "-m", "beliefstream"]
# Logs repeat this many distinct cases.
DISTINCT = 50_000
MILLION = 1_000_000
LOGS = {"CSV": "log.csv", "JSON Lines": "log.jsonl", "Parquet": "log.parquet", "CSV with ids": "ids.csv"}


def run(folder: Path) -> None:
    net = folder / "alarm.bif.gz"
    lines = {
        "imports": [sys.executable, "-c", "import numpy, numba, pydantic"],
        **{f"`query` on {it.upper()}": [*COMMAND, "query", str(net.with_name(f"{it}.bif.gz"))] for it in NAMES},
        "`--help`": [*COMMAND, "--help"],
    }
    jobs = {name: partial(timed, partial(TODAY.call, line)) for name, line in lines.items()}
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


def write_logs(network: Network, cases: list[dict[str, str]], repeats: int, folder: Path) -> None:
    """Each of `LOGS`."""
    for name in ("log.jsonl", "log.csv"):
        header, body = log_parts(network, cases, folder / name)
        (folder / name).write_bytes(header + body * repeats)
    lines = enumerate(body.splitlines(keepends=True) * repeats)
    (folder / "ids.csv").write_bytes(b"id," + header + b"".join(b"%d,%b" % it for it in lines))
    frame = pandas.concat([pandas.DataFrame(cases)] * repeats)
    frame.to_parquet(folder / "log.parquet", index=False, row_group_size=len(cases))
