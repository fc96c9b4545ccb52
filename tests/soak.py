"""Random faults over a long simulated stream, on Apache Kafka: `make soak`. Too long for CI."""

import argparse
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.support import kafka
from tests.support.processes import Service, eventually
from tests.support.trial import JAVA_HASH, Trial
from tools.kafka.broker import ApacheKafka

FAULTS = {"kill": 5, "terminate": 2, "freeze": 2, "join": 2, "restart the broker": 0.7}


class Soak:
    def __init__(self, folder, seed):
        self.folder, self.chance = folder, random.Random(seed)
        self.broker = ApacheKafka(folder / "kafka")
        self.trial = Trial(self.broker.address, "soak", folder, [f"pump-{number}" for number in range(8)])
        self.workers, self.started, self.exits = [], 0, 0

    def add_worker(self):
        self.started += 1
        self.workers.append(Service(self.trial.arguments, self.folder / f"worker-{self.started}.log"))

    def supervise(self):
        """Replace the workers that exited by themselves, and say whether all are ready."""
        for worker in [it for it in self.workers if it.process.poll() is not None]:
            assert worker.exit_status() == 1, worker.log
            print(f"  a worker exited: {worker.log.splitlines()[-1]}")
            self.exits += 1
            self.workers.remove(worker)
        if not self.workers:
            self.add_worker()
        return all(worker.request("/readyz").status == 200 for worker in self.workers)

    def strike(self, fault):
        worker = self.chance.choice(self.workers)
        if fault == "join":
            self.add_worker()
        elif fault == "freeze":
            worker.process.send_signal(signal.SIGSTOP)
            time.sleep(self.chance.uniform(3.5, 6))  # the session lasts 3 s
            worker.process.send_signal(signal.SIGCONT)
        elif fault == "restart the broker":
            self.broker.kill()
            self.broker.start()
        else:
            worker.stop() if fault == "terminate" else worker.kill()
            self.workers.remove(worker)

    def run(self, cases, faults):
        struck = Counter()
        # Models keep one partitioner each, as the order across two partitions is not defined.
        hashes = [JAVA_HASH if number % 2 else {} for number in range(len(self.trial.models))]
        for number in range(faults):
            eventually(self.supervise, 300)
            share = -(-cases // faults // len(hashes))
            drawn = [[(model.name, payload) for payload in model.draw(share)] for model in self.trial.models]
            for records, settings in zip(drawn, hashes, strict=True):
                kafka.produce(self.broker.address, self.trial.topics.cases, records, **settings)
            time.sleep(self.chance.uniform(0, 0.3))
            choices = {name: weight for name, weight in FAULTS.items() if name != "join" or len(self.workers) < 3}
            (fault,) = self.chance.choices(list(choices), list(choices.values()))
            print(f"{number + 1}: {fault}, with {len(self.workers)} workers", flush=True)
            self.strike(fault)
            struck[fault] += 1
        eventually(lambda: self.supervise() and self.trial.is_done(self.workers[0]), 900)
        self.trial.check(self.workers[0])
        self.trial.check_results()
        total = sum(model.expected.position for model in self.trial.models)
        print(f"{total:,} events, {dict(struck)}, {self.exits} exits: every model and result equals its replay")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1_000_000)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        soak = Soak(Path(folder), arguments.seed)
        try:
            soak.broker.start()
            soak.run(arguments.cases, arguments.faults)
        finally:
            for worker in soak.workers:
                worker.kill()
            soak.broker.kill()


if __name__ == "__main__":
    main()
