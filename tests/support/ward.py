"""The two topics in docs/guides/own-topics.md, fed with simulated visits, and what must come of them."""

import json
import random
import re
from collections import Counter

from beliefstream import Learner, load, simulate
from beliefstream.io.networks.native import to_document
from tests.support import CLINIC, ROOT, kafka
from tests.support.networks import bits
from tests.support.processes import run, run_json

PARTITIONS = {"visits": 7, "diagnoses": 2}
MOST_HELD = 10**6


class Ward:
    def __init__(self, broker, app, folder, seed=0, replicas=1):
        self.broker, self.app, self.folder, self.chance = broker, app, folder, random.Random(seed)
        self.topics = {kind: f"{app}-ward.{kind}" for kind in PARTITIONS}
        for kind, topic in self.topics.items():
            kafka.create_topics(broker, [topic], PARTITIONS[kind], replicas)
        text = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/guides/own-topics.md").read_text(), re.S)[1]
        (folder / "ward.yaml").write_text(text.replace("topic: ward", f"model: clinic\n    topic: {app}-ward"))
        self.net = folder / "clinic.json"
        self.net.write_text(json.dumps(to_document(load(CLINIC, trust="stated"))))
        self.route = ["--broker", broker, "--app", app]
        self.arguments = [self.net, *self.route, "--mapping", folder / "ward.yaml", "--max-held", MOST_HELD]
        self._cases = simulate(load(CLINIC), 2**62, seed=seed)
        self.cases, self.fates, self.bad_states = [], Counter(), 0

    def feed(self, count):
        visits, diagnoses = [], []
        for _ in range(count):
            case, number, luck = next(self._cases), len(self.cases), self.chance.random()
            signs = {"temperature": case["fever"].upper().replace("ABSENT", "NORMAL")}
            visit = {"visit": {"number": number}, "status": "seen", "signs": signs, "lab": {"swab": case["test"]}}
            noise = [
                ("filtered", visit | {"status": "cancelled"}),
                ("tombstone", None),
                ("unmappable", b"{not json"),
                ("mapped", visit | {"visit": {"number": -1 - number}, "lab": {"swab": "lost"}}),
            ]
            if luck < 0.1:
                fate, record = self.chance.choice(noise)
                visits.append((self.chance.randbytes(4), record))
                self.fates["visits", fate] += 1
                self.bad_states += fate == "mapped"
            visits.append((f"bed-{self.chance.randrange(50)}", visit))
            diagnoses.append((None, {"visit_number": number, "influenza": case["flu"] == "present"}))
            self.fates.update([("visits", "mapped"), ("diagnoses", "mapped")])
            self.cases.append(case)
        kafka.produce(self.broker, self.topics["visits"], visits)
        kafka.produce(self.broker, self.topics["diagnoses"], diagnoses)

    @property
    def rejected(self):
        return self.bad_states + self.fates["visits", "unmappable"]

    def is_done(self, workers):
        entry = workers[0].models().get("clinic")
        is_learned = entry and entry["learned"] >= len(self.cases) and entry["rejected"] >= self.rejected
        return (
            is_learned
            and entry["snapshot_position"] >= entry["position"]
            and self.counted(workers).total() >= self.fates.total()
        )

    def counted(self, workers):
        def count(kind, fate):
            labels = {"topic": self.topics[kind], "fate": fate}
            return sum(it.metric("beliefstream_source_records_total", **labels) or 0 for it in workers)

        return Counter({key: count(*key) for key in self.fates})

    def check(self, workers):
        """Each record is counted once, each label met its symptoms, and the model is a replay of its own log."""
        exported, replayed = self.folder / "exported.yaml", self.folder / "replayed.yaml"
        counts = run_json("export", "--model", "clinic", *self.route, "--out", exported)
        expected = {
            "learned": len(self.cases),
            "merged": len(self.cases),
            "rejected": self.rejected,
            "held": 0,
            "dropped": 0,
        }
        assert {name: counts[name] for name in expected} == expected and self.counted(workers) == self.fates
        run("replay", self.net, *self.route, "--max-held", MOST_HELD, "--out", replayed)
        assert bits(load(exported)) == bits(load(replayed))
        in_any_order = Learner(self.net)
        in_any_order.learn_many(self.cases)
        assert abs(in_any_order.network.flat_parameters()[0] - load(exported).flat_parameters()[0]).max() < 0.01

    def check_dead_letters(self):
        originals = {
            (it.partition(), it.offset()): it.value() for it in kafka.consume(self.broker, self.topics["visits"], 7)
        }
        letters = {
            (it["topic_partition"], it["offset"]): it
            for it in kafka.values(self.broker, f"{self.app}.dead-letters")
            if it["model"] == "clinic"
        }
        assert len(letters) == self.rejected and {it["topic"] for it in letters.values()} == {self.topics["visits"]}
        for place, letter in letters.items():
            if letter["code"] == "malformed":
                assert originals[place] == letter["value"].encode()
            else:
                assert (letter["code"], letter["path"]) == ("unknown_state", "lab.swab") and b"lost" in originals[place]
        assert len(originals) == sum(count for (kind, _), count in self.fates.items() if kind == "visits")
