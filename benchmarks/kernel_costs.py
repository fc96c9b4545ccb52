"""Prints, as JSON, what this process pays to learn a network. first_run.py starts it for each way to run kernels."""

import json
import sys
import time

from beliefstream import Learner, load, simulate
from benchmarks.measure import memory_of, processor_time

CASES = 2000
ROUNDS = 5


def measure(path: str) -> dict[str, float]:
    network = load(path)
    learner = Learner(network)
    learner.learn_one({})
    start = time.process_time()
    memory = memory_of("self", "VmRSS")
    cases = list(simulate(network, CASES, missing=0.5, seed=0))
    many = min(processor_time(lambda: learner.learn_many(cases)) for _ in range(ROUNDS))
    one = min(processor_time(lambda: [learner.learn_one(case) for case in cases]) for _ in range(ROUNDS))
    return {"start": start, "memory": memory, "learn_many": many / CASES * 1e6, "learn_one": one / CASES * 1e6}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
