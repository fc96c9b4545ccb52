"""Random faults over a long simulated stream, on three brokers whose topics take 1 MB."""

import random
import signal
import time
from collections import Counter

from beliefstream.runtime.kafka.parts import PART_BYTES
from tests.soak import replicas
from tests.support import ROOT, faulty, kafka
from tests.support.processes import Service, eventually
from tests.support.trial import JAVA_HASH, Model, Trial, large_document
from tools.kafka.cluster import KafkaCluster

FAULTS = {
    "kill": 5,
    "terminate": 2,
    "freeze": 2,
    "join": 3,
    "kill amid a split snapshot": 1,
    "kill a broker": 1,
    "freeze a broker": 1,
}
_CHECK_EVERY = 25
_PAUSE = 0.25  # asking more often would take the processor from the workers


class Soak:
    def __init__(self, folder, seed):
        self.folder, self.chance = folder, random.Random(seed)
        self.cluster = KafkaCluster(folder)
        self.trial = Trial(self.cluster.address, "soak", folder, [f"pump-{number}" for number in range(7)])
        self.trial.models.append(Model("large", folder, 7, large_document()))
        self.workers, self.started, self.exits, self.share = [], 0, 0, 0

    def close(self):
        for worker in self.workers:
            worker.kill()
        self.cluster.kill()

    def add_worker(self, **options):
        self.started += 1
        self.workers.append(Service(self.trial.arguments, self.folder / f"worker-{self.started}.log", **options))

    def supervise(self):
        """Replace the workers that exited by themselves, and say whether all are ready."""
        for worker in [it for it in self.workers if it.process.poll() is not None]:
            last_line = worker.log.splitlines()[-1]
            assert worker.exit_status() == 1 and last_line.startswith("error: "), worker.log
            print(f"  a worker exited: {last_line}", flush=True)
            self.exits += 1
            self.workers.remove(worker)
        if not self.workers:
            self.add_worker()
        return all(worker.request("/readyz").status == 200 for worker in self.workers)

    def catch_up(self):
        eventually(lambda: self.supervise() and self.trial.is_done(self.workers[0]), 900, _PAUSE)

    def feed(self):
        # Models keep one partitioner each, as the order across two partitions is not defined.
        for first, settings in enumerate(({}, JAVA_HASH)):
            records = [(it.name, payload) for it in self.trial.models[first::2] for payload in it.draw(self.share)]
            kafka.produce(self.cluster.address, self.trial.topics.cases, records, **settings)
        time.sleep(self.chance.uniform(0, 0.3))

    def strike(self, fault):
        if fault == "kill amid a split snapshot":
            return self.kill_amid_a_split_snapshot()
        self.feed()
        if fault.endswith("a broker"):
            return self.take_a_broker_out(fault == "freeze a broker")
        worker = self.chance.choice(self.workers)
        if fault == "join":
            self.add_worker()
        elif fault == "freeze":
            worker.process.send_signal(signal.SIGSTOP)
            time.sleep(self.chance.uniform(3.5, 6))  # the session lasts 3 s
            worker.process.send_signal(signal.SIGCONT)
        else:
            worker.stop() if fault == "terminate" else worker.kill()
            self.workers.remove(worker)

    def strike_at_random(self, number):
        """For trials whose snapshots are small."""
        unfit = {"kill amid a split snapshot", "join" if len(self.workers) >= 3 else None}
        choices = {name: weight for name, weight in FAULTS.items() if name not in unfit}
        (fault,) = self.chance.choices(list(choices), list(choices.values()))
        print(f"{number + 1}: {fault}, {len(self.workers)} workers", flush=True)
        self.strike(fault)
        return fault

    def kill_amid_a_split_snapshot(self):
        while self.workers:
            self.workers.pop().kill()
        self.feed()
        moment = self.chance.choice(["die-between-parts", "die-before-deleting-parts"])
        self.add_worker(command=faulty.command(moment), cwd=ROOT)
        assert self.workers[0].exit_status() == -signal.SIGKILL, self.workers[0].log
        self.workers.clear()

    def take_a_broker_out(self, hangs):
        """Half the time for a moment, and otherwise until the workers have learned new cases without it."""
        broker = self.chance.choice(list(self.cluster.brokers.values()))
        broker.freeze() if hangs else broker.kill()
        if self.chance.random() < 0.5:
            time.sleep(self.chance.uniform(1, 15))
        else:
            self.feed()
            self.catch_up()
        broker.thaw() if hangs else broker.start()
        replicas.wait_until_whole(self.cluster)

    def prepare(self):
        topics = self.trial.topics
        self.cluster.start()
        replicas.wait_until_whole(self.cluster)
        kafka.create_topics(self.cluster.address, [topics.cases, topics.results, topics.dead_letters], replicas=3)
        eager = {"segment_ms": 5000, "min_cleanable_dirty_ratio": 0.01, "delete_retention_ms": 5000}
        kafka.create_topics(self.cluster.address, topics.compacted, replicas=3, cleanup_policy="compact", **eager)

    def run(self, cases, faults):
        self.prepare()
        self.share = -(-cases // faults // len(self.trial.models))
        struck, begun = Counter(), time.monotonic()
        for number in range(faults):
            eventually(self.supervise, 600, _PAUSE)
            choices = {name: weight for name, weight in FAULTS.items() if name != "join" or len(self.workers) < 3}
            (fault,) = self.chance.choices(list(choices), list(choices.values()))
            print(
                f"{number + 1}, at {time.monotonic() - begun:.0f} s: {fault}, {len(self.workers)} workers", flush=True
            )
            self.strike(fault)
            struck[fault] += 1
            if (number + 1) % _CHECK_EVERY == 0 or number + 1 == faults:
                self.catch_up()
                self.trial.check(self.workers[0])
                print("  every model equals its replay", flush=True)
        self.trial.check_results()
        assert len(self.trial.newest("large").to_bytes()) > 2 * PART_BYTES
        total = sum(model.expected.position for model in self.trial.models)
        print(f"{total:,} events, {dict(struck)}, {self.exits} exits: every model and result equals its replay")
