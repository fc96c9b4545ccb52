"""Answers that need no learning, as multiples of the speed of the release's `predict_many` on dicts.

All is in processor time, with half the nodes observed. `predict_many` gives every node's posterior. The commands read
CSV in this process, so imports do not count, though reading the network does. `predict` writes the first root's
posterior as CSV. A round of `fit` is its pass over the cases.
"""

import contextlib
import io
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas

from beliefstream import Learner, load, simulate
from beliefstream.cases.batch import CaseBatch
from beliefstream.cli import app
from beliefstream.model.learner import engine_of
from benchmarks.commands import log_parts
from benchmarks.measure import in_turns, micros, print_table, processor_time, ratios, spread
from benchmarks.release import release
from benchmarks.small_networks import NAMES

_JOBS = "`predict_many`, dicts", "`predict_many`, frame", "`predict`", "`score`", "round of `fit`"
# The cases of each network, and how often a log repeats them.
_SIZES = {"andes": (3000, 3), "pathfinder": (3000, 3), "hailfinder": (10_000, 3), "insurance": (10_000, 3)}
_USUAL_SIZE = 20_000, 10
_IN_RELEASE = """
import pickle, sys, time, beliefstream
learner, cases = beliefstream.Learner(beliefstream.load(sys.argv[1])), pickle.load(open(sys.argv[2], "rb"))
learner.predict_many(cases[:1000])
for _ in sys.stdin:
    start = time.process_time()
    learner.predict_many(cases)
    print((time.process_time() - start) / len(cases), flush=True)
"""


def run(folder: Path) -> None:
    def row(name: str) -> list[str]:
        with tempfile.TemporaryDirectory() as scratch:
            old, *ours = _measure(folder / f"{name}.bif.gz", Path(scratch), *_SIZES.get(name, _USUAL_SIZE))
        return [name.upper(), micros(old), *(spread(ratios(old, it)) for it in ours)]

    print_table("Answers without learning", ["Network", "The release, µs", *_JOBS], map(row, NAMES))


def _measure(net: Path, scratch: Path, count: int, repeats: int) -> list[list[float]]:
    network, log = load(net), scratch / "log.csv"
    cases, learner = list(simulate(network, count, missing=0.5, seed=0)), Learner(network)
    header, body = log_parts(network, cases, log)
    log.write_bytes(header + body * repeats)
    (scratch / "cases").write_bytes(pickle.dumps(cases))
    root, engine = next(it.name for it in network.nodes if not it.parents), engine_of(learner)
    batches = [engine.encode(batch) for batch in CaseBatch.of(cases).split(engine.batch_size)]

    def command(name: str, *options: str) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            app([name, str(net), str(log), *options], standalone_mode=False)

    def each(job: Callable[[], object], cases: int) -> Callable[[], float]:
        return lambda: processor_time(job) / cases

    ours = (
        each(partial(learner.predict_many, cases), count),
        each(partial(learner.predict_many, pandas.DataFrame(cases)), count),
        each(partial(command, "predict", "--target", root, "--out", str(scratch / "out.csv")), count * repeats),
        each(partial(command, "score"), count * repeats),
        each(lambda: list(map(engine_of(learner).summed_gradients, batches)), count),
    )
    line, pipe = [sys.executable, "-c", _IN_RELEASE, str(net), str(scratch / "cases")], subprocess.PIPE
    with subprocess.Popen(line, stdin=pipe, stdout=pipe, text=True, env=release().environment) as old:

        def in_release() -> float:
            assert old.stdin and old.stdout
            print(file=old.stdin, flush=True)
            return float(old.stdout.readline())

        times = in_turns({"release": in_release, **dict(zip(_JOBS, ours, strict=True))}, 4)
    return [it[1:] for it in times.values()]  # the first round loads the kernels
