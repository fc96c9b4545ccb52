"""The same faults, while two fleets learn and have their networks replaced."""

import time
from collections import Counter
from itertools import islice

import numpy as np

from beliefstream import Learner, load
from beliefstream.network_files.native import to_document
from beliefstream.options import Rule
from beliefstream.runtime.kafka.cluster import Cluster
from beliefstream.runtime.kafka.store import open_kafka_store
from beliefstream.runtime.kafka.topics import home_partition
from beliefstream.stream import fleets
from beliefstream.stream.events import Order
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.routing import part_of
from tests.soak.random_faults import Soak
from tests.support import PUMP, kafka
from tests.support.events import accounted, messy_stream
from tests.support.fleets import as_fleet, cases_of, with_members
from tests.support.networks import build, child, root, saved_as
from tests.support.processes import eventually
from tests.support.trial import RULE_OPTIONS, RULES

_PARTITIONS, _MEMBERS, _REPLACE_EVERY = 4, 200, 8


def tables(p):
    return as_fleet(build([root("a", 0.3), child("b", "a", 0.2, p)], name="tables", targets=["a"]))


class Fleets:
    """One has complete cases, so that counting gives its pool. The other has the pump station's messy stream."""

    def __init__(self, trial, folder):
        self.broker, self.topics = trial.broker, trial.topics
        self.files = {"tables": saved_as(tables(0.7), folder / "tables.yaml")}
        self.files["pump-station"] = saved_as(as_fleet(load(PUMP)), folder / "pump.yaml")
        self.arguments = [*self.files.values(), *trial.route, *RULE_OPTIONS]
        self.messy = with_members(messy_stream(load(PUMP), 2**62, 0, bad=0.02), _MEMBERS)
        self.complete, self.latest = [], tables(0.7)

    def feed(self, count):
        cases = cases_of(self.latest, count, _MEMBERS, seed=len(self.complete))
        self.complete += cases
        records = [*(("tables", it) for it in cases), *(("pump-station", it) for it in islice(self.messy, count))]
        kafka.produce(self.broker, self.topics.cases, records)

    def replace_networks(self, worker, number):
        self.latest = tables(0.3 + number % 5 / 10)
        for network in (self.latest, as_fleet(load(PUMP, ess=5 + number))):
            reply = worker.request(f"/models/{network.name}?keep_cases", to_document(network), method="PUT")
            if reply.status not in (200, 202):
                return False
        return True

    def is_done(self, worker):
        entries = worker.models().values()
        return len(entries) == 2 and all(
            accounted(it) >= len(self.complete) and not it["lag"] and it["snapshot_position"] >= it["position"]
            for it in entries
        )

    def check(self):
        for name, file in self.files.items():
            spec = ModelSpec(load(file), targets=load(file).targets, stream=RULES)
            with open_kafka_store(Cluster.parse(self.broker), self.topics, name) as home:
                parts = [home, *home.other_parts()]
                snapshots = [self.replayed(spec, part) for part in parts]
            assert len(parts) == _PARTITIONS and snapshots[0].put
            assert accounted(snapshots[0].summary()) == len(self.complete)
            if name == "tables":
                self.check_counts(snapshots)

    def replayed(self, spec, part):
        """The part's snapshot, which must be a replay of its log."""
        snapshot, home = part.newest(), home_partition(spec.name, _PARTITIONS)
        replay = Processor(spec)
        replay.process(
            event
            for event in part.events(None, snapshot.position)
            if isinstance(event.payload, Order) or part_of(spec, event.payload, _PARTITIONS, home) == part.partition
        )
        expected = replay.snapshot()
        assert (snapshot.counts, snapshot.fleet, snapshot.mean) == (expected.counts, expected.fleet, expected.mean)
        return snapshot

    def check_counts(self, snapshots):
        one = Learner(self.latest, Rule.DIRICHLET)
        one.learn_many(it["evidence"] for it in self.complete)
        assert np.allclose(snapshots[0].network().flat_parameters(), one.network.flat_parameters(), rtol=1e-7)
        learned = {it.name: it.learned for snapshot in snapshots for it in fleets.members_in(snapshot).standings()}
        assert learned == Counter(it["member"] for it in self.complete)


class FleetSoak(Soak):
    def feed(self):
        self.trial.feed(self.share)
        time.sleep(self.chance.uniform(0, 0.3))

    def run(self, cases, faults):
        self.prepare()
        self.trial = Fleets(self.trial, self.folder)
        self.share, struck = -(-cases // faults), Counter()
        for number in range(faults):
            eventually(self.supervise, 600, 0.25)
            if number % _REPLACE_EVERY == 2:
                eventually(
                    lambda n=number: self.supervise() and self.trial.replace_networks(self.workers[-1], n), 600, 1
                )
            struck[self.strike_at_random(number)] += 1
        self.catch_up()
        time.sleep(3)  # for the last shares to come round
        self.catch_up()
        self.trial.check()
        print(f"{2 * len(self.trial.complete):,} events, {dict(struck)}, {self.exits} exits: each is counted once")
