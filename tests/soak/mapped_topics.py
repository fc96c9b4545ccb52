"""The same faults, while the workers read two topics of someone else's through a mapping."""

import time
from collections import Counter

from tests.soak.random_faults import Soak
from tests.support.processes import eventually
from tests.support.ward import Ward


class MappedSoak(Soak):
    def catch_up(self):
        eventually(lambda: self.supervise() and self.trial.is_done(self.workers), 900, 0.25)

    def feed(self):
        self.trial.feed(self.share)
        time.sleep(self.chance.uniform(0, 0.3))

    def run(self, cases, faults):
        self.prepare()
        self.trial = Ward(self.cluster.address, self.trial.app, self.folder, replicas=3)
        self.share, struck = -(-cases // faults), Counter()
        for number in range(faults):
            eventually(self.supervise, 600, 0.25)
            struck[self.strike_at_random(number)] += 1
        self.catch_up()
        self.trial.check(self.workers)
        self.trial.check_dead_letters()
        print(f"{self.trial.fates.total():,} records, {dict(struck)}, {self.exits} exits: each is accounted for once")
