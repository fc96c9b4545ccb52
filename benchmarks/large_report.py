"""What `--report` adds to a replay, in processor time, on a random tree of 10,000 binary nodes, half observed."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from beliefstream import Learner, Network, simulate
from benchmarks.commands import COMMAND, log_parts
from benchmarks.measure import figure, in_turns, print_table, processor_time, ratios, spread
from benchmarks.release import TODAY

_NODES, _DISTINCT = 10_000, 200


def run(_: Path) -> None:
    network = _tree()
    with tempfile.TemporaryDirectory() as scratch:
        net, log = Path(scratch, "tree.json"), Path(scratch, "log.csv")
        Learner(network).save(net)
        header, body = log_parts(network, list(simulate(network, _DISTINCT, missing=0.5, seed=0)), log)
        plain = [*COMMAND, "replay", str(net), str(log), "--out", f"{scratch}/out.json"]
        lines = {"plain": plain, "report": [*plain, "--report", f"{scratch}/report.html"]}

        def row(cases: int) -> list[str]:
            log.write_bytes(header + body * (cases // _DISTINCT))
            jobs = {name: partial(processor_time, partial(TODAY.call, line)) for name, line in lines.items()}
            times = in_turns(jobs, 3)
            seconds = (figure(statistics.median(it)) for it in times.values())
            return [f"{cases:,}", *seconds, spread(ratios(times["report"], times["plain"]))]

        print_table("A report on 10,000 nodes", ["Cases", "Plain, s", "With a report, s", "Ratio"], map(row, [1000]))


def _tree() -> Network:
    random, nodes = np.random.default_rng(0), []
    for index in range(_NODES):
        parents = [f"n{random.integers(index)}"] if index else []
        givens = [{parent: state} for parent in parents for state in ("no", "yes")] or [{}]
        rows = [{"given": given, "p": {"yes": round(random.uniform(0.1, 0.9), 3)}} for given in givens]
        nodes.append({"name": f"n{index}", "states": ["no", "yes"], "parents": parents, "rows": rows})
    return Network.from_dict({"name": "tree", "nodes": nodes})
