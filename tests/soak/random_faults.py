"""Random faults over long simulated streams, on three brokers whose topics take 1 MB.

The same workers run plain models, fleets and a model that is fed from mapped topics.
"""

import random
import signal
import time
from collections import Counter
from dataclasses import replace

from beliefstream.service.kafka.chunks import PART_BYTES
from tests.soak import replicas
from tests.soak.fleets import Fleets
from tests.support import ROOT, faulty, kafka
from tests.support.processes import Service, eventually
from tests.support.trial import JAVA_HASH, RULES, Model, Trial, large_document
from tests.support.ward import MOST_HELD, Ward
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
_CHECK_EVERY, _REPLACE_EVERY, _ROLL_BACK_EVERY = 25, 20, 5
_RULES = replace(RULES, max_held=MOST_HELD)
_PAUSE = 0.25  # asking more often would take the processor from the workers


class Soak:
    def __init__(self, folder, seed):
        self.folder, self.chance = folder, random.Random(seed)
        self.cluster = KafkaCluster(folder)
        self.trial = Trial(self.cluster.address, "soak", folder, [f"pump-{it}" for it in range(7)], rules=_RULES)
        self.trial.models.append(Model("large", folder, 7, large_document(), rules=_RULES))
        self.fleets = Fleets(self.cluster.address, "soak", folder, _RULES)
        self.workers, self.started, self.exits, self.share = [], 0, 0, 0

    def close(self):
        for worker in self.workers:
            worker.kill()
        self.cluster.kill()

    def add_worker(self, **options):
        self.started += 1
        arguments = [*self.fleets.files.values(), *self.trial.arguments, *self.ward.arguments]
        self.workers.append(Service(arguments, self.folder / f"worker-{self.started}.log", **options))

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

    def check(self):
        self.catch_up()
        self.trial.check(self.workers[0])
        for load in (self.fleets, self.ward):
            eventually(lambda load=load: self.supervise() and load.is_done(self.workers), 900, _PAUSE)
            load.check(self.workers)

    def feed(self):
        # Models keep one partitioner each, as the order across two partitions is not defined.
        for first, settings in enumerate(({}, JAVA_HASH)):
            records = [(it.name, payload) for it in self.trial.models[first::2] for payload in it.draw(self.share)]
            kafka.produce(self.cluster.address, self.trial.topics.cases, records, **settings)
        self.fleets.feed(self.share)
        self.ward.feed(self.share // 2)
        time.sleep(self.chance.uniform(0, 0.3))

    def strike(self, fault, rolls_back):
        """A rollback is ordered between two bursts of cases, and the fault follows before it can have gone round."""
        if rolls_back:
            self.fleets.feed(self.share)
            self.fleets.roll_back(self.chance)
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

    def replace_networks(self, number):
        """Once the rollbacks are through, as none can cross an edit."""
        eventually(lambda: self.supervise() and self.fleets.is_done(self.workers), 900, _PAUSE)
        eventually(lambda: self.supervise() and self.fleets.replace_networks(self.workers[-1], number), 600, 1)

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
        self.ward = Ward(self.cluster.address, self.trial.app, self.folder, replicas=3)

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
            if number % _REPLACE_EVERY == 2:
                self.replace_networks(number // _REPLACE_EVERY + 1)
            self.strike(fault, rolls_back=number % _ROLL_BACK_EVERY == 1)
            struck[fault] += 1
            if (number + 1) % _CHECK_EVERY == 0 or number + 1 == faults:
                self.check()
                print("  every model equals its replay", flush=True)
        self.trial.check_results()
        self.ward.check_dead_letters()
        assert faults < _CHECK_EVERY or len(self.fleets.rollbacks) == len(self.fleets.files)
        assert len(self.trial.newest("large").to_bytes()) > 2 * PART_BYTES
        total = sum(model.expected.position for model in self.trial.models)
        print(f"{total:,} events of plain models, {len(self.fleets.complete):,} of each that is rolled back")
        print(f"{self.ward.fates.total():,} mapped records, rollbacks {dict(self.fleets.rollbacks)}")
        print(
            f"{dict(struck)}, {self.exits} exits: each event is counted once, and every log's model equals its replay"
        )
