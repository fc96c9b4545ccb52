"""Feeds models on Kafka while faults strike, and compares what they learned with a replay of the same events."""

import json
from itertools import islice

from beliefstream import load
from beliefstream.common.options import StreamRules
from beliefstream.io.networks.native import to_document
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.store import open_kafka_store
from beliefstream.service.kafka.topics import Topics
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support import PUMP, kafka
from tests.support.events import accounted, messy_stream
from tests.support.networks import bits, root
from tests.support.outcomes import each

RULES = StreamRules(retry_window=500, hold_for=300.0, max_held=20)
RULE_OPTIONS = ["--retry-window", 500, "--hold-for", 300, "--max-held", 20]
JAVA_HASH = {"partitioner": "murmur2_random"}


def large_document(size=34):
    """A network whose snapshot passes 1 MB."""
    states = [f"s{k}" for k in range(size)]
    p = dict.fromkeys(states[1:], 1 / size)
    rows = [{"given": {"a": a, "b": b}, "p": p} for a in states for b in states]
    child = {"name": "c", "states": states, "parents": ["a", "b"], "rows": rows}
    return {"nodes": [root("a", p, states), root("b", p, states), child], "targets": ["a"]}


class Model:
    """One model's simulated stream, and a processor that has seen all that was drawn from it."""

    def __init__(self, name, folder, seed, document=None, bad=0.02, rules=RULES):
        self.name, self.path = name, folder / f"{name}.json"
        self.path.write_text(json.dumps((document or to_document(load(PUMP))) | {"name": name}))
        prior = load(self.path)
        self._stream = messy_stream(prior, 2**62, seed, bad=bad)
        self.expected = Processor(ModelSpec(prior, targets=prior.targets, stream=rules))
        self.results = []

    def draw(self, count):
        payloads = list(islice(self._stream, count))
        outcomes = each(self.expected.process([Event(*it) for it in enumerate(payloads, self.expected.position)]))
        self.results += [it.log_likelihood for it in outcomes if hasattr(it, "log_likelihood")]
        return payloads

    def is_done(self, entry):
        return entry and accounted(entry) >= self.expected.position and entry["snapshot_position"] >= entry["position"]

    def check(self, snapshot):
        expected = self.expected.snapshot()
        assert (snapshot.counts, snapshot.held, snapshot.retries) == (expected.counts, expected.held, expected.retries)
        assert bits(snapshot.network()) == bits(expected.network())


class Trial:
    def __init__(self, broker, app, folder, names=("north", "south", "east", "west"), **options):
        self.broker, self.app, self.topics = broker, app, Topics(app)
        self.models = [Model(name, folder, seed, **options) for seed, name in enumerate(names)]
        self.route = ["--broker", broker, "--app", app]

    @property
    def arguments(self):
        return [*(it.path for it in self.models), *self.route, *RULE_OPTIONS]

    def feed(self, count, **settings):
        """Send `count` events to each model. librdkafka's own hash sends most to another model's partition."""
        streams = ([(model.name, payload) for payload in model.draw(count)] for model in self.models)
        records = (record for turn in zip(*streams, strict=True) for record in turn)
        kafka.produce(self.broker, self.topics.cases, records, **settings)

    def is_done(self, worker):
        entries = worker.models()
        return all(model.is_done(entries.get(model.name)) for model in self.models)

    def newest(self, name):
        with open_kafka_store(Cluster.parse(self.broker), self.topics, name) as store:
            return store.newest()

    def check(self, worker):
        worker.wait_until(lambda: self.is_done(worker))
        for model in self.models:
            model.check(self.newest(model.name))

    def check_results(self):
        """Results may repeat, but none may be missing or differ from its repeat."""
        found = {model.name: {} for model in self.models}
        for result in kafka.values(self.broker, self.topics.results):
            key = result["position"], result["outcome"] == "expired", str(result["id"])
            if result["model"] in found:
                assert found[result["model"]].setdefault(key, result["log_likelihood"]) == result["log_likelihood"]
        for model in self.models:
            assert sorted(found[model.name].values()) == sorted(model.results)
