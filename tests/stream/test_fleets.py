"""A fleet in one processor, against counting and against ordinary learners."""

import json
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from beliefstream import BeliefstreamError, Learner, load, simulate
from beliefstream.common.options import Rule, StreamRules, Trust
from beliefstream.network.blanks import with_blanks
from beliefstream.stream import fleets
from beliefstream.stream.events import Command, Event
from beliefstream.stream.outcomes import serialize
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support import CLINIC, PUMP
from tests.support.events import accounted, messy_stream
from tests.support.feed import Feed
from tests.support.fleets import as_fleet, cases_of, with_members
from tests.support.networks import bits, build, child, root
from tests.support.outcomes import each

COLOURS = ("red", "green", "blue")


def colours(**top):
    return build([root("colour", {"green": 0.3, "blue": 0.2}, COLOURS)], ess=10, **top)


def fleet_of(network, rule=Rule.AUTO, **settings):
    feed = Feed(as_fleet(network, **settings), targets=())
    feed.spec = replace(feed.spec, rule=rule)
    feed.processor = Processor(feed.spec)
    return feed


def of(member, **evidence):
    return {"member": member, "evidence": evidence}


def member(feed, name):
    return feed.processor.engine.members.network_of(name)


@pytest.mark.parametrize("rule", [Rule.AUTO, Rule.DIRICHLET])
def test_a_member_has_its_own_counts_on_the_capped_counts_of_all_others(rule):
    feed, chance = fleet_of(colours(), rule, worth=25), random.Random(0)
    seen = [(chance.choice("aab" if n % 9 else "c"), chance.choice(COLOURS)) for n in range(300)] + [(None, "red")] * 7
    feed.send(*(of(name, colour=colour) for name, colour in seen))
    counts = Counter(seen)
    everyone = np.array([5, 3, 2]) + [sum(colour == it for _, colour in seen) for it in COLOURS]
    assert feed.processor.learner.network["colour"].mean[0] == pytest.approx(everyone / everyone.sum())
    for name in "abc":
        own = np.array([counts[name, it] for it in COLOURS])
        expected = own + 25 * (everyone - own) / (everyone - own).sum()
        mean, row = expected / expected.sum(), member(feed, name)["colour"]
        assert row.mean[0] == pytest.approx(mean)
        assert row.sigma[0, 1:] == pytest.approx(np.sqrt(mean * (1 - mean) / (expected.sum() + 1))[1:])


@pytest.mark.parametrize("rule", [Rule.AUTO, Rule.DIRICHLET])
def test_with_no_cap_and_hidden_nodes_each_member_is_the_one_model_of_all(rule):
    prior = replace(load(PUMP, trust="stated"), window=None)
    events = cases_of(prior, 500, members=7, missing=0.5)
    feed, one = fleet_of(prior, rule, worth=1e15), Processor(ModelSpec(prior, rule, spread=True))
    feed.send(*events)
    one.process([Event(*it) for it in enumerate(events)])
    for network in (feed.processor.learner.network, member(feed, "m3")):
        assert np.array(network.flat_parameters()) == pytest.approx(
            np.array(one.learner.network.flat_parameters()), abs=1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"trust": Trust.STATED}, {"trust": Trust.LEARNED}, {"window": 40}, "blanks"])
def test_batches_and_restarts_change_no_bit_of_a_messy_stream(changes):
    prior = with_blanks(load(PUMP), "informative") if changes == "blanks" else replace(load(PUMP), **changes)
    rules = StreamRules(retry_window=200, hold_for=100.0, max_held=10)
    spec = ModelSpec(as_fleet(prior, max_members=25), targets=prior.targets, stream=rules)
    events = [Event(*it) for it in enumerate(with_members(messy_stream(prior, 900, seed=1), members=30))]
    whole, broken, outcomes, chance = Processor(spec), Processor(spec), [], random.Random(2)
    expected = each(whole.process(events))
    while broken.position < len(events):
        outcomes += each(broken.process(events[broken.position : broken.position + chance.choice([1, 3, 90])]))
        if chance.random() < 0.3:
            broken = Processor(spec, Snapshot.from_bytes(broken.snapshot().to_bytes()))
        broken.survey()
    assert list(map(serialize, outcomes)) == list(map(serialize, expected))
    assert broken.snapshot().to_bytes() == whole.snapshot().to_bytes()
    status = whole.status()
    assert accounted(status.tallies()) == len(events) and status.members == 25
    assert status.counts.reasons["too_many_members"] and sum(whole.engine.members.learned) == status.counts.learned


def test_a_question_or_a_rejected_case_makes_no_member_and_takes_no_place():
    feed = fleet_of(colours(), max_members=2)
    events = [
        of("x", colour="pink"),
        of("y", colour="red") | {"learn": False},
        of(7, colour="red"),
        of([], colour="red"),
    ]
    events += [of("b", colour="red"), of("c", colour="red"), of("7", colour="blue")]
    expected = ["unknown_state", "diagnosed", "learned", "malformed", "learned", "too_many_members", "learned"]
    assert feed.outcomes(*events) == expected
    assert [(it.name, it.learned) for it in sorted(feed.processor.engine.members.standings(), key=str)] == [
        ("7", 2),
        ("b", 1),
    ]


def test_ids_are_each_members_own_and_outside_a_fleet_the_field_is_ignored():
    events = [of(name, flu="present") | {"id": 1} for name in "aba"]
    events += [of(name, flu="absent") | {"id": 2, "open": True} for name in "ab"]
    feed = Feed(as_fleet(load(CLINIC)))
    results = feed.send(*events)
    assert [json.loads(serialize(it))["member"] for it in results] == list("abab") and feed.counts["held"] == 2
    feed.processor.close_held()
    assert [it.learned for it in feed.processor.engine.members.standings()] == [2, 2]
    plain = Feed()
    assert plain.outcomes(*events, of({}, flu="absent")) == ["learned", "held", "learned"]


def test_results_and_explanations_are_the_members_own():
    feed = Feed(as_fleet(load(CLINIC), worth=5))
    feed.send(*[of("ill", flu="present"), of("well", flu="absent")] * 50)
    for name in ("ill", "well"):
        (result,) = feed.send(of(name, fever="mild") | {"learn": False, "explain": "flu"})
        expected = Learner(member(feed, name)).predict_one({"fever": "mild"})["flu"]
        assert json.loads(serialize(result))["posteriors"]["flu"] == pytest.approx(expected)
        assert result.explanation["posterior"] == pytest.approx(expected)
    assert member(feed, "ill")["flu"].mean[0, 1] > 0.9 > 0.1 > member(feed, "well")["flu"].mean[0, 1]


def test_the_member_that_was_made_different_is_named_with_its_parameter():
    usual, odd = (build([root("a", {"yes": 0.4}), child("b", "a", 0.1, it)]) for it in (0.3, 0.8))
    feed = fleet_of(usual)
    feed.send(*cases_of(usual, 3000, members=20), *(of("odd", **it) for it in simulate(odd, 150, seed=1)))
    first, second, *_ = feed.processor.engine.members.standings()
    assert (first.name, first.node, first.given, first.state) == ("odd", "b", {"a": "yes"}, "yes")
    assert first.difference > 3 > second.difference and first.mean == member(feed, "odd")["b"].mean[1, 1]
    assert first.fleet_mean == pytest.approx(0.3, abs=0.04)


def test_a_member_forgets_its_own_cases_by_the_window():
    feed = fleet_of(colours(window=20), worth=2)
    feed.send(*[of("idle", colour="green")] * 10, *[of("a", colour="red")] * 300, *[of("a", colour="blue")] * 100)
    own = feed.processor.engine.members.roster.own
    assert own[-3:].sum(axis=2).max() < 20.001 and member(feed, "a")["colour"].mean[0, 2] > 0.85
    assert member(feed, "idle")["colour"].mean[0, 1] > 0.8


def test_one_member_goes_back_and_its_cases_leave_the_pool():
    feed, expected = fleet_of(colours()), fleet_of(colours())
    before, others = [of("a", colour="green"), of("b", colour="red")] * 5, [of("b", colour="blue")] * 4
    feed.send(*before)
    past = feed.processor.snapshot()
    feed.send(*[of("a", colour="blue")] * 30, *others, Command(fleets.rollback_of("a", past).to_bytes()))
    expected.send(*before, *others)
    assert (feed.counts["learned"], feed.counts["undone"]) == (14, 30)
    for name in "ab":
        assert member(feed, name)["colour"].mean == pytest.approx(member(expected, name)["colour"].mean)
    assert bits(fleets.network_in(feed.processor.snapshot(), "a")) == bits(member(feed, "a"))
    assert feed.outcomes(Command(fleets.rollback_of("z", past).to_bytes()), Command(b'{"order":"x"}')) == [
        "bad_rollback",
        "bad_order",
    ]


def test_after_an_edit_members_keep_the_families_that_still_fit():
    def network(p):
        return as_fleet(build([child("b", "a", 0.2, p), root("a", {"yes": 0.5})]), worth=4)

    feed = Feed(network(0.5), targets=())
    feed.send(*[of("x", a="yes", b="yes"), of("y", a="no", b="no")] * 40)
    learned, kept = member(feed, "x"), feed.snapshot()
    feed.restart(prior=network(0.1), accept_edits=True)
    assert member(feed, "x")["a"].mean == pytest.approx(learned["a"].mean)
    assert member(feed, "x")["b"].mean[1, 1] == pytest.approx(0.1)
    feed.processor = Processor(replace(feed.spec, prior=network(0.1), keep_cases=True), Snapshot.from_bytes(kept))
    assert member(feed, "x")["b"].mean[1, 1] == pytest.approx(40.4 / 44)
    with pytest.raises(BeliefstreamError, match="is a fleet, and this network is none"):
        Processor(replace(feed.spec, prior=replace(network(0.5), fleet=None)), Snapshot.from_bytes(kept))


def test_a_model_that_becomes_a_fleet_keeps_its_cases_as_the_pool():
    feed = Feed(colours(), targets=())
    feed.send(*[{"evidence": {"colour": "blue"}}] * 90)
    feed.restart(prior=as_fleet(colours(), worth=10))
    feed.send(of("a", colour="red"))
    assert member(feed, "a")["colour"].mean[0, 2] == pytest.approx(9.2 / 11)


@pytest.mark.parametrize("members", [0, 1, 2, 30])
def test_a_snapshot_that_borrows_its_members_has_the_same_bytes(members, monkeypatch):
    monkeypatch.setattr("beliefstream.stream.snapshot._ENCODED_AT_ONCE", 300)
    feed = Feed(as_fleet(load(CLINIC)))
    feed.send(*({"member": f'"own":"","total":{it}', "evidence": {"fever": "high"}} for it in range(members)))
    assert feed.processor.snapshot(borrow=True).to_buffer() == feed.snapshot()


def test_an_edit_of_a_fading_fleet_takes_none_of_the_new_prior_for_cases():
    def fading(ess):
        return as_fleet(replace(load(CLINIC, ess=ess, trust="stated"), window=150))

    feed = Feed(fading(10))
    feed.send(*cases_of(load(CLINIC), 150, members=3))
    before = feed.processor.engine.members.roster.total.copy()
    feed.restart(prior=fading(20), keep_cases=True)
    assert feed.processor.engine.members.roster.total == pytest.approx(np.maximum(before, 0), abs=1e-6)
