"""The shells of the table, run as users run them. Each has the operations that are named in its OPERATIONS."""

import gzip
import json

import numpy as np
import pytest

from beliefstream import Network, load
from beliefstream.learning.prior.sufficient_stats import SufficientStats
from beliefstream.stream.processor import ModelSpec
from tests.crossing.features import FEATURES
from tests.crossing.stream import MODEL, Stream, network
from tests.support import kafka, parts
from tests.support.events import accounted
from tests.support.networks import bits, saved_as
from tests.support.processes import eventually, run, run_json

STRETCH = 150
MAPPING = {
    **{field: f"head.{field}" for field in ("id", "member", "weight")},
    "open": "head.open == `true`",
    "evidence": {node: f"body.{node}" for node in "abcd"},
}


def flat(model):
    return np.array(model.flat_parameters())


class Shell:
    def __init__(self, features, seed, folder):
        self.features, self.folder, self.stream = features, folder, Stream(features, seed)
        self.net = saved_as(self.stream.prior, folder / "network.yaml")
        self.options = [it for name in features for it in FEATURES[name].options.get(self.NAME, ())]
        if "mapping" in features:
            (folder / "mapping.json").write_text(json.dumps(self.mapping()))
            self.options += ["--mapping", folder / "mapping.json"]

    @property
    def is_in_parts(self):
        return "spreading" in self.features

    def mapping(self):
        return MAPPING

    def records(self, events):
        if "mapping" not in self.features:
            return events
        return [{"head": {key: it[key] for key in it if key != "evidence"}, "body": it["evidence"]} for it in events]

    def check(self, counts, model):
        """Every event is counted once, under its own fate, and the model is that of one pass over the cases."""
        assert {fate: counts[fate] for fate in self.stream.counts} == self.stream.counts
        expected = self.stream.replayed().learner.network
        if not self.is_in_parts:
            assert bits(model) == bits(expected)
        elif all(FEATURES[name].adds_up for name in self.features):
            assert flat(model) == pytest.approx(flat(expected), rel=1e-6)
        else:
            # Each part filled in blanks, or judged the prior, by what it knew then. But the root is never blank,
            # so what its cases added to the prior is the same.
            assert self.cases_of_root(model) == pytest.approx(self.cases_of_root(expected), rel=1e-6)
            assert model["a"].mean == pytest.approx(expected["a"].mean, abs=0.01)
            assert model["d"].mean == pytest.approx(expected["d"].mean, abs=max(0.05, self.effect_of_order(expected)))
            assert model.weight_learned == pytest.approx(expected.weight_learned)

    def effect_of_order(self, expected):
        """How far one log's own result moves, below a node with blanks, when its cases come in another order."""
        others = (self.stream.replayed(shuffle=seed).learner.network for seed in range(10))
        return max(abs(it["d"].mean - expected["d"].mean).max() for it in others)

    def cases_of_root(self, model):
        return SufficientStats.of(model, self.stream.latest).counts[:2]


class Replay(Shell):
    NAME, OPERATIONS = "replay", ("restart", "export")

    def __init__(self, features, seed, folder, request):
        super().__init__(features, seed, folder)
        self.log, self.out = folder / "cases.jsonl.gz", folder / "out.yaml"
        self.command = ["replay", self.net, self.log, "--out", self.out, *self.options]
        lines = (json.dumps(it) + "\n" for it in self.records(self.stream.draw(10 * STRETCH)))
        self.whole = gzip.compress("".join(lines).encode())
        self.log.write_bytes(self.whole)

    def start(self):
        pass

    def restart(self):
        self.log.write_bytes(self.whole[: len(self.whole) * 2 // 3])
        assert "--resume" in run(*self.command, status=1).stderr
        self.log.write_bytes(self.whole)
        self.check(run_json(*self.command, "--resume"), load(self.out))

    def export(self):
        self.check(run_json(*self.command), load(self.out))


class Served(Shell):
    """Each operation strikes while its events are still on their way, wherever their order is defined."""

    OPERATIONS = ("restart", "kill", "rollback", "export", "put", "retire")

    def __init__(self, features, seed, folder, request):
        super().__init__(features, seed, folder)
        self._start_service = request.getfixturevalue("start_service")
        self.command = ["serve", self.net, *self.storage, *self.options]
        self.about = ["--model", MODEL, *self.storage]

    def start(self):
        self.service = self._start_service(*self.command[1:], "--snapshot-interval", "0.1")

    def feed(self):
        self.send(self.records(self.stream.draw(STRETCH)))

    def settle(self):
        """Wait until all is learned and stored, and check the model as it is served."""
        total, seen = self.stream.counts.total(), [None]

        def is_at_rest():
            before, seen[0] = seen[0], self.service.models().get(MODEL)
            entry = seen[0]
            is_stored = entry and entry["snapshot_position"] >= entry["position"] and not entry["lag"]
            return is_stored and accounted(entry) >= total and entry == before and entry

        entry = eventually(is_at_rest, pause=0.4)
        served = Network.from_dict(self.service.request(f"/models/{MODEL}").json)
        self.check(entry, served)
        return served

    def exported(self, *options):
        counts = run_json("export", *self.about, "--out", self.folder / "exported.yaml", *options)
        return counts, load(self.folder / "exported.yaml")

    def restart(self):
        self.feed()
        self.service.stop()
        self.start()
        self.settle()

    def kill(self):
        self.feed()
        self.service.kill()
        self.start()
        self.settle()

    def export(self):
        self.feed()
        served = self.settle()
        self.service.stop()
        counts, model = self.exported()
        self.check(counts, model)
        assert flat(model) == pytest.approx(flat(served), rel=1e-9)
        self.start()

    def rollback(self):
        """To the newest snapshot, which changes nothing; later back to there; and then that is undone."""
        self.feed()
        before = self.settle()
        here = self.roll_back(run_json("snapshots", *self.about)[-1]["position"], self.stream.story)
        assert flat(self.settle()) == pytest.approx(flat(before), rel=1e-9)
        story = list(self.stream.story)

        self.feed()
        later, later_story = self.settle(), list(self.stream.story)
        assert flat(self.exported("--at", here)[1]) == pytest.approx(flat(before), rel=1e-9)
        undo = self.roll_back(here, story)
        assert flat(self.settle()) == pytest.approx(flat(before), rel=1e-9)
        self.roll_back(undo, later_story)
        assert flat(self.settle()) == pytest.approx(flat(later), rel=1e-9)

    def roll_back(self, position, story):
        """Return the position by which to undo it."""
        answer = run_json("rollback", *self.about, "--to", position, "--wait", 120)
        self.stream.go_back_to(story)
        assert answer["applied"] and answer["learned"] == self.stream.counts["learned"]
        return answer["undo"]

    def put(self):
        self.feed()
        self.before_an_order()
        self.put_network(network(self.features, p=0.45))
        self.feed()
        self.settle()

    def put_network(self, new):
        run("put", saved_as(new, self.folder / "put.yaml"), "--url", self.service.url, "--keep-cases")
        self.stream.put(new)
        self.wait_until_applied()

    def retire(self):
        self.feed()
        self.before_an_order()
        run("retire", "--model", MODEL, "--url", self.service.url)
        self.wait_until_applied()
        assert self.service.request(f"/models/{MODEL}/cases", {"evidence": {}}).status == 404
        self.send_to_retired()
        self.check(*eventually(lambda: accounted((it := self.exported())[0]) >= self.stream.counts.total() and it))
        self.put_network(self.stream.latest)
        self.feed()
        self.settle()

    def before_an_order(self):
        pass

    def wait_until_applied(self):
        pass

    def send_to_retired(self):
        pass


class Embedded(Served):
    NAME = "embedded"

    def __init__(self, features, seed, folder, request):
        self.storage = ["--state", folder / "state"]
        super().__init__(features, seed, folder, request)

    def send(self, records):
        assert self.service.post_lines(MODEL, records).status == 202


class OnKafka(Served):
    NAME = "kafka"

    def __init__(self, features, seed, folder, request):
        self.broker, self.app, self.storage = map(request.getfixturevalue, ("broker", "app", "on_kafka"))
        self.topic = f"{self.app}-records" if "mapping" in features else f"{self.app}.cases"
        if "mapping" in features:
            kafka.create_topics(self.broker, [self.topic], 1)
        super().__init__(features, seed, folder, request)

    @property
    def is_in_parts(self):
        return super().is_in_parts or "fleet" in self.features

    def mapping(self):
        return MAPPING | {"topic": self.topic}

    def send(self, records):
        kafka.produce(self.broker, self.topic, [(MODEL, it) for it in records], partitioner="murmur2_random")

    def settle(self):
        served = super().settle()
        with parts.stored(self.broker, self.app, MODEL) as home:
            parts.replayed_parts(home, ModelSpec(load(self.net), targets=("a",), spread="spreading" in self.features))
        return served

    def before_an_order(self):
        """A mapped record takes its place in the model's log only when it is copied there."""
        if "mapping" in self.features:
            self.settle()

    def wait_until_applied(self):
        """The command may return before the home's log has the order."""
        records = [it for it in kafka.consume(self.broker, f"{self.app}.control") if it.key().startswith(b"network/")]
        with parts.stored(self.broker, self.app, MODEL) as home:
            eventually(lambda: home.newest().revision == json.loads(records[-1].value())["revision"])

    def send_to_retired(self):
        self.send(self.records(self.stream.turned_away(10)))


SHELLS = {shell.NAME: shell for shell in (Replay, Embedded, OnKafka)}
