"""A model in three logs, with no broker: what a cut adds up to, and how a rollback meets late stats."""

import numpy as np
import pytest

from beliefstream import BeliefstreamError, Learner, simulate
from beliefstream.stream.commands import CutMarker, PutNetwork, passed_on, read_command
from beliefstream.stream.cuts import newest_cut
from beliefstream.stream.events import Command, Event
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support import ROOT
from tests.support.fleets import as_fleet
from tests.support.networks import build, child, root
from tests.support.outcomes import each

PRIOR = build([root("a", 0.3), child("b", "a", 0.2, 0.7)], name="tables")
CASES = list(simulate(PRIOR, 300, seed=0))
FROZEN = ROOT / "tests" / "frozen" / "cuts-1"


def flat(network):
    return np.array(network.flat_parameters())


def counted(cases):
    one = Learner(PRIOR)
    one.learn_many(cases)
    return pytest.approx(flat(one.network))


class Logs:
    """The first is the home."""

    def __init__(self, prior):
        self.spec = ModelSpec(prior, spread=True)
        self.parts = [Processor(self.spec, partition=at) for at in range(3)]

    def append(self, at, payload):
        payload = Command(payload) if isinstance(payload, bytes) else payload
        outcomes = each(self.parts[at].process([Event(self.parts[at].position, payload)]))
        assert all(hasattr(it, "outcome") for it in outcomes)

    def learn(self, cases):
        for number, case in enumerate(cases):
            self.append(number % 3, {"evidence": case, "member": f"m{number % 6}"})

    def stats_of(self, at):
        shares = self.parts[at].stats_to_send(at, [0] if at else [1, 2], reporting=bool(at), again=True)
        return [(there, stats.to_bytes()) for there, stats in shares.items()]

    def exchange(self):
        for at in (1, 2, 0):
            for there, stats in self.stats_of(at):
                self.append(there, stats)

    def command_at_home(self, body):
        """Return what the other parts are to get."""
        passed = passed_on(body, self.parts[0].position, [1, 2])
        self.append(0, body)
        return passed

    def cut(self, **changes):
        home, *others = (Snapshot.from_bytes(it.snapshot().to_bytes()).model_copy(update=changes) for it in self.parts)
        return newest_cut(home, 0, dict(enumerate(others, 1)))


@pytest.fixture(params=["spread", "fleet"])
def logs(request):
    logs = Logs(as_fleet(PRIOR) if request.param == "fleet" else PRIOR)
    logs.learn(CASES[:90])
    logs.exchange()
    logs.learn(CASES[90:150])
    return logs


def test_a_cut_has_the_cases_that_no_stats_have_brought_home(logs):
    assert logs.cut().counts.learned == 150 and flat(logs.cut().network()) == counted(CASES[:150])
    as_released = logs.cut(in_parts=None, inherited=None)
    assert flat(as_released.network()) == counted(CASES[:150])


def test_the_cases_that_a_file_brought_count_once_in_a_cut():
    first = Learner(PRIOR, trust="learned")
    first.learn_many(CASES[:100])
    logs = Logs(first.network)
    logs.learn(CASES[100:130])
    assert logs.cut().network().weight_learned == 130
    with pytest.raises(BeliefstreamError, match="an earlier release"):
        logs.cut(in_parts=None, inherited=None).network()


def test_every_part_is_back_at_once_and_neither_late_stats_nor_a_repeated_command_changes_that(logs):
    rollback = logs.cut().rollback()
    logs.learn(CASES[150:240])
    late = [*logs.stats_of(1), *logs.stats_of(0)]
    passed = logs.command_at_home(rollback)
    assert logs.cut().missing.keys() == {1, 2} and not logs.cut().can_be_exported
    for partition, body in passed.items():
        logs.append(partition, body)
    for there, stats in late:
        logs.append(there, stats)
    assert all(flat(it.learner.network) == counted(CASES[:150]) for it in logs.parts)

    logs.learn(CASES[240:])
    logs.append(1, passed[1])
    logs.exchange()
    assert all(flat(it.learner.network) == counted(CASES[:150] + CASES[240:]) for it in logs.parts)
    assert (logs.parts[0].status().counts.learned, logs.parts[0].status().counts.undone) == (210, 90)


def test_a_part_that_has_not_taken_a_new_network_is_missing(logs):
    edited = build([root("a", 0.3), child("b", "a", 0.2, 0.4)], name="tables")
    put = PutNetwork.of(as_fleet(edited) if logs.spec.prior.fleet else edited, (), keep_cases=True)
    logs.append(1, logs.command_at_home(put.model_copy(update={"revision": 1}).to_bytes())[1])
    with pytest.raises(BeliefstreamError, match="Partition 2 and the home have not both taken"):
        logs.cut().network()


def test_the_frozen_mark_and_rollback_are_still_obeyed():
    """The sample is never regenerated. Its rollback is to the first 150 cases of a fleet in three logs."""
    mark, rollback = (FROZEN / "orders.jsonl").read_bytes().splitlines()
    logs, kept = Logs(as_fleet(PRIOR)), []
    logs.parts[2].on_cut = lambda slots, cut: kept.append((list(slots), cut))
    logs.learn(CASES)
    for command in (mark, rollback):
        for partition, body in logs.command_at_home(command).items():
            logs.append(partition, body)
    assert read_command(mark) == CutMarker(slots=["minute-7"]) and kept == [
        (["minute-7"], 100),
        (["before-rollback-0"], 101),
    ]
    assert flat(logs.cut().network()) == counted(CASES[:150])
