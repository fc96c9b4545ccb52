"""A processor that tests hand events to."""

import json
from dataclasses import replace

from beliefstream import Learner, load
from beliefstream.common.options import StreamRules
from beliefstream.stream.events import Command, Event
from beliefstream.stream.outcomes import DeadLetter
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support import CLINIC
from tests.support.networks import bits
from tests.support.outcomes import each


class Feed:
    def __init__(self, network=None, targets=("flu",), **rules):
        self.spec = ModelSpec(network or load(CLINIC), targets=targets, stream=StreamRules(**rules))
        self.processor = Processor(self.spec)

    def send(self, *events):
        payloads = (it if isinstance(it, bytes | Command) else json.dumps(it).encode() for it in events)
        return each(self.processor.process([Event(*it) for it in enumerate(payloads, self.processor.position)]))

    def outcomes(self, *events):
        return [it.code if isinstance(it, DeadLetter) else it.outcome for it in self.send(*events)]

    def restart(self, **changes):
        self.processor = Processor(replace(self.spec, **changes), Snapshot.from_bytes(self.snapshot()))

    def snapshot(self):
        return self.processor.snapshot().to_bytes()

    def has_learned(self, *cases):
        expected = Learner(self.spec.prior)
        expected.learn_many(cases)
        return bits(expected.network) == bits(self.processor.learner.network)

    @property
    def counts(self):
        return self.processor.status().tallies()
