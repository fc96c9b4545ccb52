"""How long commands take to start, and the logs that other parts give them."""

import random
import sys
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import orjson
import pandas

from beliefstream import Network, load, simulate
from beliefstream.io.logs.logs import write_log
from benchmarks.measure import in_turns, micros, print_table, ratios, spread, timed
from benchmarks.release import TODAY
from benchmarks.small_networks import NAMES

COMMAND = [sys.executable, "-m", "beliefstream"]
# Logs repeat this many distinct cases.
DISTINCT = 50_000
MEMBERS = 100
_FIRST_TIME = datetime(2026, 3, 1, tzinfo=UTC)
#: For each kind of log, its file and the options with which it is replayed.
LOGS = {
    "CSV with ids and times": ("events.csv", ()),
    "JSON Lines with a member too": ("events.jsonl", ()),
    "the same, as a fleet": ("events.jsonl", ("--fleet",)),
    "Parquet with ids and times": ("events.parquet", ()),
    "CSV, findings only": ("findings.csv", ()),
    "JSON Lines, findings only": ("findings.jsonl", ()),
}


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


def time_of(number: int) -> str:
    """The cases of a log are a second apart."""
    return f"{_FIRST_TIME + timedelta(seconds=number):%Y-%m-%dT%H:%M:%SZ}"


def write_events_csv(network: Network, cases: list[dict[str, str]], repeats: int, path: Path) -> None:
    """Each case with an id and a time."""
    header, body = log_parts(network, cases, path)
    with path.open("wb") as file:
        file.write(b"id,time," + header)
        for number, line in enumerate(body.splitlines(keepends=True) * repeats):
            file.write(b"case-%d,%b,%b" % (number, time_of(number).encode(), line))


def write_logs(network: Network, cases: list[dict[str, str]], repeats: int, folder: Path) -> None:
    """Each of `LOGS`. The events in JSON have their keys, and their findings, in random order."""
    for name in ("findings.jsonl", "findings.csv"):
        header, body = log_parts(network, cases, folder / name)
        (folder / name).write_bytes(header + body * repeats)
    write_events_csv(network, cases, repeats, folder / "events.csv")
    frame = pandas.read_csv(folder / "events.csv", dtype=str)
    frame.to_parquet(folder / "events.parquet", index=False, row_group_size=len(cases))

    chance = random.Random(0)

    def shuffled(fields: Mapping[str, object]) -> dict[str, object]:
        return dict(chance.sample(list(fields.items()), len(fields)))

    findings = [orjson.Fragment(orjson.dumps(shuffled(case))) for case in cases]
    with (folder / "events.jsonl").open("wb") as file:
        for number, evidence in enumerate(findings * repeats):
            member = f"site-{chance.randrange(MEMBERS)}"
            event = {"id": f"case-{number}", "time": time_of(number), "member": member, "evidence": evidence}
            file.write(orjson.dumps(shuffled(event)) + b"\n")
