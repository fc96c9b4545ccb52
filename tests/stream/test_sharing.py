"""One model in several logs, and a network that changes by an order."""

import random
from dataclasses import replace

import numpy as np
import pytest

from beliefstream import BeliefstreamError, Learner, load, simulate
from beliefstream.common.options import Rule, Trust
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.cuts import Cut
from beliefstream.stream.events import Command, Event
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support import CLINIC, PUMP
from tests.support.feed import Feed
from tests.support.fleets import as_fleet
from tests.support.networks import bits, build, child, root
from tests.support.outcomes import each


def tables(p=0.7):
    return build([root("a", {"yes": 0.3}), child("b", "a", 0.2, p)], name="tables")


def flat(network):
    return np.array(network.flat_parameters())


class Star:
    """Three logs, of which the first is the home."""

    def __init__(self, prior, rule=Rule.DIRICHLET):
        self.spec = ModelSpec(prior, rule, spread=True)
        self.parts, self.logs, self.sent = [Processor(self.spec) for _ in range(3)], [[], [], []], []

    def append(self, at, *payloads):
        start = len(self.logs[at])
        self.logs[at] += [Event(*it) for it in enumerate(payloads, start)]
        assert all(hasattr(it, "outcome") for it in each(self.parts[at].process(self.logs[at][start:])))

    def learn(self, cases):
        for number, case in enumerate(cases):
            self.append(number % 3, {"evidence": case, "member": f"m{number % 6}"})

    def exchange(self):
        """Until no one has news."""
        for _ in range(4):
            before = len(self.sent)
            for at in (1, 2, 0):
                self.parts[at].survey()
                for there, share in self.parts[at].stats_to_send(at, [0] if at else [1, 2], reporting=bool(at)).items():
                    self.sent.append((there, Command(share.to_bytes())))
                    self.append(*self.sent[-1])
            if len(self.sent) == before:
                return
        raise AssertionError("the shares go round for ever")


@pytest.mark.parametrize("rule", [Rule.AUTO, Rule.DIRICHLET])
@pytest.mark.parametrize("prior", [tables(), as_fleet(tables())], ids=["spread", "fleet"])
def test_complete_cases_count_once_however_shares_repeat_or_come_late(prior, rule):
    star, cases, chance = Star(prior, rule), list(simulate(tables(), 240, seed=0)), random.Random(0)
    for start in range(0, 240, 30):
        star.learn(cases[start : start + 30])
        star.exchange()
        for there, order in chance.sample(star.sent, 3):
            star.append(there, order)
    one = Learner(tables(), Rule.DIRICHLET)
    one.learn_many(cases)
    for part in star.parts:
        assert flat(part.learner.network) == pytest.approx(flat(one.network))
    assert star.parts[0].status().counts.learned == Cut(star.parts[0].snapshot()).counts.learned == 240
    assert {part.status().members for part in star.parts} == {6 if prior.fleet else 0}


@pytest.mark.parametrize("trust", list(Trust))
@pytest.mark.parametrize("is_fleet", [False, True])
def test_each_part_is_a_replay_of_its_log_across_restarts(trust, is_fleet):
    prior = load(PUMP, trust=trust)
    star = Star(as_fleet(prior) if is_fleet else prior, Rule.AUTO)
    for seed in range(5):
        star.learn(simulate(prior, 40, missing=0.5, seed=seed))
        star.exchange()
        star.parts = [Processor(star.spec, Snapshot.from_bytes(it.snapshot().to_bytes())) for it in star.parts]
    for part, log in zip(star.parts, star.logs, strict=True):
        replayed = Processor(star.spec)
        replayed.process(log)
        assert replayed.snapshot().to_bytes() == part.snapshot().to_bytes()


def test_cases_that_the_file_brought_are_not_passed_round():
    first = Learner(tables(), Rule.DIRICHLET, trust="learned")
    first.learn_many(simulate(tables(), 100, seed=1))
    star = Star(first.network)
    star.learn(simulate(tables(), 9, seed=2))
    star.exchange()
    assert [part.engine.sufficient_stats.cases[0] for part in star.parts] == pytest.approx([109] * 3)


@pytest.mark.parametrize("shaped", [lambda it: it, as_fleet], ids=["spread", "fleet"])
def test_an_edit_that_reaches_the_parts_at_different_times_counts_each_case_once(shaped):
    star, cases = Star(shaped(tables())), list(simulate(tables(), 90, seed=3))
    star.learn(cases[:60])
    star.exchange()
    put = PutNetwork.of(shaped(tables(0.4)), (), keep_cases=True).model_copy(update={"revision": 1})
    for at in (1, 0, 2):
        star.append(at, Command(put.to_bytes()))
        star.learn(cases[60 + 10 * at : 70 + 10 * at])
        star.exchange()
    one = Learner(tables(0.4), Rule.DIRICHLET)
    one.learn_many(cases)
    for part in star.parts:
        assert flat(part.learner.network) == pytest.approx(flat(one.network))


def test_a_part_that_goes_back_takes_only_its_own_cases_out():
    star, cases = Star(tables()), list(simulate(tables(), 60, seed=4))
    past = star.parts[1].snapshot().to_bytes()
    star.learn(cases)
    star.exchange()
    star.append(1, Command(past))
    star.exchange()
    one = Learner(tables(), Rule.DIRICHLET)
    one.learn_many(case for number, case in enumerate(cases) if number % 3 != 1)
    for part in star.parts:
        assert flat(part.learner.network) == pytest.approx(flat(one.network))


def test_what_cannot_be_shared_is_refused():
    with pytest.raises(BeliefstreamError, match="fades"):
        Processor(ModelSpec(replace(tables(), window=50), spread=True))
    with pytest.raises(BeliefstreamError, match="gaussian keeps no count"):
        Processor(ModelSpec(as_fleet(tables()), Rule.GAUSSIAN))


def test_a_network_that_is_put_midway_equals_a_restart_with_it_and_overrules_the_file():
    def order(network, revision, **options):
        return Command(PutNetwork.of(network, ("flu",), **options).model_copy(update={"revision": revision}).to_bytes())

    cases = [{"evidence": it} for it in simulate(load(CLINIC), 60, missing=0.3, seed=5)]
    edited, feed, restarted = load(CLINIC, ess=50), Feed(), Feed()
    feed.send(*cases[:30], order(edited, 2), order(load(CLINIC), 1), *cases[30:])
    restarted.send(*cases[:30])
    restarted.restart(prior=edited, accept_edits=True)
    restarted.send(*cases[30:])
    feed.restart()
    assert bits(feed.processor.learner.network) == bits(restarted.processor.learner.network)
    events = order(edited, 3, retired=True), cases[0], order(edited, 4), cases[0]
    assert feed.outcomes(*events) == ["retired", "learned"] and feed.counts["learned"] == 61
