"""A simulated stream with some features, and what any shell must have made of it."""

import random
from collections import Counter
from copy import deepcopy

from beliefstream import simulate
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.events import Command, Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.crossing.features import FEATURES
from tests.support.networks import build, child, root

MODEL = "crossed"
_LEFT_OPEN = 6


def network(features, p=0.7):
    keys = {key: value for name in features for key, value in FEATURES[name].keys.items()}
    nodes = [root("a", 0.3), child("b", "a", 0.2, p), child("c", "a", 0.4, 0.8), child("d", "b", 0.1, 0.6)]
    return build(nodes, name=MODEL, targets=["a"], ess=10, **keys)


class Stream:
    """It keeps the books itself: `story` has each case that must count, whole, and each network that was put."""

    def __init__(self, features, seed):
        self._features, self._chance = features, random.Random(seed)
        self.prior = self.latest = network(features)
        self._cases = enumerate(simulate(network((), p=0.6), 2**62, seed=seed))
        self._open, self.story = [], []
        #: How many events have met each fate.
        self.counts = Counter(dict.fromkeys(("learned", "held", "merged", "dropped", "rejected", "undone"), 0))

    def draw(self, count):
        """The events of so many cases, with some retries and some that are bad. The last few cases may stay open."""
        events = []
        for _ in range(count):
            case = self._next_case()
            if "pieces" in self._features and self._chance.random() < 0.5:
                events.append(self._opening(case))
            else:
                events.append(case)
                self._learn(case)
            if self._chance.random() < 0.05:
                events.append(events[-1])
                self.counts["dropped"] += 1
            if self._chance.random() < 0.03:
                events.append(self._next_case() | {"evidence": {"a": "perhaps"}})
                self.counts["rejected"] += 1
            if len(self._open) > _LEFT_OPEN:
                events.append(self._closing(self._open.pop(self._chance.randrange(len(self._open)))))
        return events

    def turned_away(self, count):
        """Events for a model that is retired."""
        self.counts["rejected"] += count
        return [self._next_case() for _ in range(count)]

    def put(self, new):
        self.latest = new
        order = PutNetwork.of(new, ("a",), keep_cases=True).model_copy(update={"revision": len(self.story) + 1})
        self.story.append(Command(order.to_bytes()))

    def go_back_to(self, story):
        learned = sum(isinstance(it, dict) for it in story)
        self.counts["undone"] += self.counts["learned"] - learned
        self.counts["learned"], self.story = learned, list(story)

    def replayed(self, shuffle=None):
        """One pass over the story, in one log, with no pieces, retries or operations. A seed shuffles its cases."""
        cases = [it for it in self.story if isinstance(it, dict)]
        if shuffle is not None:
            random.Random(shuffle).shuffle(cases)
        story = [cases.pop(0) if isinstance(it, dict) else it for it in self.story]
        replay = Processor(ModelSpec(self.prior, targets=("a",)))
        replay.process(Event(*it) for it in enumerate(deepcopy(story)))
        assert replay.counts.learned == self.counts["learned"]
        return replay

    def _next_case(self):
        number, evidence = next(self._cases)
        event = {"id": f"case-{number}", "evidence": dict(evidence)}
        for name in self._features:
            if shape := FEATURES[name].shape:
                shape(event, self._chance)
        return event

    def _learn(self, case):
        self.story.append(case)
        self.counts["learned"] += 1

    def _opening(self, case):
        self._open.append(case)
        self.counts["held"] += 1
        return case | {"open": True, "evidence": {node: it for node, it in case["evidence"].items() if node != "a"}}

    def _closing(self, case):
        self._learn(case)
        self.counts.update(held=-1, merged=1)
        return {key: case[key] for key in ("id", "member") if key in case} | {"evidence": {"a": case["evidence"]["a"]}}
