"""Two fleets and a model with one log, whose networks are replaced and which are rolled back while cases come."""

import json
from collections import Counter
from itertools import islice

import numpy as np

from beliefstream import Learner, load
from beliefstream.common.options import Rule
from beliefstream.io.networks.native import to_document
from beliefstream.service.kafka.topics import Topics, home_partition
from beliefstream.stream import edits, fleets
from beliefstream.stream.events import Command
from beliefstream.stream.processor import ModelSpec
from beliefstream.stream.routing import part_of_member
from tests.support import PUMP, kafka
from tests.support.events import accounted, messy_stream
from tests.support.fleets import as_fleet, cases_of, with_members
from tests.support.networks import build, child, root, saved_as
from tests.support.parts import PARTITIONS, replayed_parts, stored

_MEMBERS = 200
#: These have complete cases, so that counting gives their parameters. The third has the pump station's messy stream.
_COUNTED = ("tables", "lone")


def networks(number):
    nodes = [root("a", 0.3), child("b", "a", 0.2, 0.3 + number % 5 / 10)]
    return {
        "tables": as_fleet(build(nodes, name="tables", targets=["a"])),
        "lone": build(nodes, name="lone", targets=["a"]),
        "pump-station": as_fleet(load(PUMP, ess=5 + number)),
    }


class Fleets:
    def __init__(self, broker, app, folder, rules):
        self.broker, self.app, self.rules, self.latest = broker, app, rules, networks(0)
        self.files = {name: saved_as(it, folder / f"{name}.yaml") for name, it in self.latest.items()}
        self.messy = with_members(messy_stream(load(PUMP), 2**62, 0, bad=0.02), _MEMBERS)
        self.complete, self.revisions, self.rollbacks = [], dict.fromkeys(self.files, 0), Counter()

    def feed(self, count):
        cases = cases_of(self.latest["tables"], count, _MEMBERS, seed=len(self.complete))
        cases = [it | {"serial": serial} for serial, it in enumerate(cases, len(self.complete))]  # no id, so no retry
        self.complete += cases
        records = [(name, it) for name in _COUNTED for it in cases]
        records += [("pump-station", it) for it in islice(self.messy, count)]
        kafka.produce(self.broker, Topics(self.app).cases, records)

    def replace_networks(self, worker, number):
        self.latest = networks(number)
        for name, network in self.latest.items():
            reply = worker.request(f"/models/{name}?keep_cases", to_document(network), method="PUT")
            if reply.status not in (200, 202):
                return False
            self.revisions[name] = reply.json["revision"]
        return True

    def roll_back(self, chance):
        """Order each model back to one of its cuts, and do not wait. Some of those undo an earlier rollback."""
        for name in self.files:
            with stored(self.broker, self.app, name) as home:
                *past, newest = home.cuts()
                fitting = [
                    it for it in past if not it.missing and not edits.differences(it.home.nodes, newest.home.nodes)
                ]
                if fitting and newest.home.revision == self.revisions[name]:
                    home._append_command(chance.choice(fitting[-4:]).rollback())
                    self.rollbacks[name] += 1

    def is_done(self, workers):
        """Also that every rollback is applied, and that no share is on its way."""
        entries = workers[0].models()
        if not all(accounted(entries[it]) >= len(self.complete) if it in entries else False for it in self.files):
            return False
        for name in self.files:
            with stored(self.broker, self.app, name) as home:
                cut = home.cuts()[-1]
            is_applied = (cut.home.rollbacks.of_model, cut.home.revision) == (
                self.rollbacks[name],
                self.revisions[name],
            )
            if cut.missing or not is_applied or accounted(cut.summary()) < len(self.complete):
                return False
        return True

    def check(self, workers):
        for name, file in self.files.items():
            spec = ModelSpec(load(file), targets=load(file).targets, stream=self.rules)
            with stored(self.broker, self.app, name) as home:
                snapshots = replayed_parts(home, spec)
                cut = home.cut_at(None, lambda it: not it.missing)
                assert len(snapshots) == (PARTITIONS if spec.is_shared else 1)
                assert {it.rollbacks.of_model for it in snapshots} == {self.rollbacks[name]}
                assert accounted(cut.summary()) == len(self.complete)
                if name in _COUNTED:
                    self.check_counts(home, cut, snapshots)

    def check_counts(self, home, cut, snapshots):
        kept = [it for part in (home, *home.other_parts(cut.home)) for it in cases_that_count(part, bool(cut.parts))]
        one = Learner(self.latest[home.model], Rule.DIRICHLET)
        one.learn_many(it["evidence"] for it in kept)
        assert (cut.counts.learned, cut.counts.undone) == (len(kept), len(self.complete) - len(kept))
        assert np.allclose(cut.network().flat_parameters(), one.network.flat_parameters(), rtol=1e-6)
        if cut.parts:
            members = (member for it in snapshots for member in fleets.members_in(it).standings())
            assert +Counter({it.name: it.learned for it in members}) == Counter(it["member"] for it in kept)


def cases_that_count(part, is_fleet):
    """By the part's log alone: each of its cases once, less those that a rollback has undone."""
    counting, seen, cuts = (), set(), set()
    before = []  # for each entry: its position, and the cases that counted when it came
    for event in part.events(None, None):
        before.append((event.position, counting))
        if not isinstance(event.payload, Command):
            case = json.loads(event.payload)
            belongs = part_of_member(case["member"], PARTITIONS) if is_fleet else home_partition(part.model, PARTITIONS)
            if belongs == part.partition and case["serial"] not in seen:
                seen.add(case["serial"])
                counting = (counting, case)  # a chain, so that the earlier states share it
            continue
        order = json.loads(event.payload.body)
        cut = event.position if order.get("cut") is None or "order" not in order else order["cut"]
        if order.get("order", "rollback") == "rollback" and cut not in cuts:
            cuts.add(cut)
            past = json.loads(order["own"]["snapshot"]) if "order" in order else order
            counting = next(cases for position, cases in before if position >= past["position"])
    cases = []
    while counting:
        counting, case = counting
        cases.append(case)
    return cases
