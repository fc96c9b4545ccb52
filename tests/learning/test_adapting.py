"""Fading, frozen nodes, drift, and their state in a snapshot."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from beliefstream import BeliefstreamError, Learner, load, simulate
from beliefstream.model.parameters import contradictions
from beliefstream.stream.events import Command, Event
from beliefstream.stream.learn import sampled
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot, SnapshotError
from benchmarks.accuracy.priors import row_totals
from benchmarks.drift import Change, false_alarms, respond
from tests.support import CLINIC, PUMP, TRUE_PUMP
from tests.support.networks import bits, build, child, noisy_or, random_evidence, random_nodes, root
from tests.support.outcomes import each

RULES = ["auto", "gaussian", "dirichlet"]
DEBRIS = Change("oil_debris", {"bearing_wear": "none"}, "found")


def chain(a=0.3, b=0.2, **top):
    return build([root("a", a), child("b", "a", b, 0.7), child("c", "b", 0.1, 0.8)], **top)


def events_of(cases, start=0):
    return [Event(position, {"evidence": case}) for position, case in enumerate(cases, start)]


@pytest.fixture(scope="module")
def changing():
    """Events of the pump station with a change halfway, and a few bad ones."""
    truth = load(TRUE_PUMP)
    cases = [
        *simulate(truth, 1500, missing=0.3, seed=0),
        *simulate(DEBRIS.set_to(truth, 0.6), 1500, missing=0.3, seed=1),
    ]
    for position in (5, 217, 1600):
        cases[position] = {"flow": "sideways"}
    return events_of(cases)


@pytest.mark.parametrize("rule", RULES)
def test_sigma_levels_off_at_what_a_window_of_the_rows_own_cases_gives(rule):
    learner = Learner(chain(ess=50, window=400), rule)
    for seed in range(2):
        learner.learn_many(simulate(chain(), 15_000, seed=seed))
        for name, row, p in (("a", 0, 0.3), ("b", 0, 0.2), ("b", 1, 0.7)):
            assert learner.network[name].sigma[row, 1] == pytest.approx(math.sqrt(p * (1 - p) / 400), rel=0.1)


def test_a_nodes_window_overrules_the_models():
    nodes = [root("quick", 0.5) | {"window": 100}, root("slow", 0.5)]
    for window, remembered in ((None, 10_000), (1000, 1000)):
        learner = Learner(build(nodes), window=window)
        learner.learn_many(simulate(build(nodes), 10_000, seed=0))
        assert learner.free_sigmas() == pytest.approx([0.5 / math.sqrt(100), 0.5 / math.sqrt(remembered)], rel=0.03)


def largest_variances(prior, mean, rule):
    """The prior's own, or what its cases give at this mean. The rule dirichlet has one count of them for a row."""
    prior_mean, prior_sigma = prior.flat_parameters()
    variance, widest = prior_sigma**2, np.where(prior_sigma > 0, prior_mean * (1 - prior_mean), 0.0)
    if rule == "gaussian":
        return variance
    in_rows = row_totals(prior) if rule == "dirichlet" else np.asarray
    return np.maximum(variance, mean * (1 - mean) * in_rows(variance) / np.maximum(in_rows(widest), 1e-300))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("sigma", "window"), [(None, 2), (None, 30), (0.002, 30)])
def test_a_faded_row_is_never_less_sure_than_its_prior_and_loads_unchanged(rule, sigma, window):
    random = np.random.default_rng(window)
    nodes = random_nodes(random, sigma=sigma)
    learner = Learner(build(nodes, window=window), rule)
    prior, free = learner.network, learner.flat_parameters()[1] > 0
    for step in range(300):
        learner.run([random_evidence(random, nodes)])
        mean, now = learner.flat_parameters()
        assert ((now > 0) == free).all() and (mean[free] > 0).all()
        assert (now[free] ** 2 <= largest_variances(prior, mean, rule)[free] * (1 + 1e-9)).all()
        if step % 50 == 0:
            assert bits(Learner(learner.network, rule, prior=prior).network) == bits(learner.network)
    assert bits(learner.network) != bits(prior)


@pytest.mark.parametrize("rule", ["auto", "dirichlet"])
def test_a_state_that_was_long_unseen_can_come_back(rule):
    learner = Learner(build([root("a", 0.2), child("b", "a", 0.05, 0.95)], window=50), rule)
    learner.learn_many([{"a": "no"}] * 20_000)
    assert 0.2 / 500 < learner.network["a"].mean[0, 1] < 0.01
    learner.learn_many([{"b": "yes"}] * 500)
    assert learner.network["a"].mean[0, 1] > 0.1 and learner.updates.skipped == 0


@pytest.mark.parametrize("rule", ["auto", "dirichlet"])
def test_capping_sigma_does_not_make_one_early_surprise_count_as_many(rule):
    learner = Learner(build([root("a", 0.002)], window=5000), rule)
    learner.learn_many([{"a": "yes"}] + [{"a": "no"}] * 1000)
    assert learner.network["a"].mean[0, 1] == pytest.approx(1 / 1000, rel=0.6) and not learner.drift.alarms


def test_a_window_or_a_prior_that_cannot_be_used_is_refused():
    with pytest.raises(BeliefstreamError, match="2 or more"):
        Learner(chain(), window=1)
    with pytest.raises(BeliefstreamError, match="the prior has other nodes"):
        Learner(chain(), prior=load(CLINIC))


@pytest.mark.parametrize("rule", RULES)
def test_a_frozen_node_never_moves_but_can_drift(rule):
    nodes = [root("a", 0.3), noisy_or("b", {"a": 0.5}, 0.2) | {"frozen": True}]
    learner = Learner(build(nodes, window=100, ess=50), rule)
    before = bits(learner.network)
    learner.learn_many(simulate(build([root("a", 0.4), noisy_or("b", {"a": 0.5}, 0.5)]), 1000, seed=0))
    assert [old == new for old, new in zip(before, bits(learner.network), strict=True)] == [False, True]
    assert learner.drift.drifting() == ["b"] and len(learner.free_sigmas()) == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("window", [None, 1000])
def test_a_change_is_raised_within_500_cases_of_its_row_and_a_faded_model_follows(window, seed):
    delay, nodes, error = respond(load(TRUE_PUMP), DEBRIS, window, seed, settling=5000)
    assert 0 < delay <= 500 and set(nodes) == {"oil_debris"}
    assert error < 0.05 if window else error > 0.1


@pytest.mark.slow
def test_steady_streams_raise_no_alarm():
    assert false_alarms(load(PUMP), load(TRUE_PUMP), ["cavitation"], 2, 50_000, (None, 1000)) == [0, 0]


def test_an_alarm_says_what_changed_counts_once_and_ends_when_the_model_fits_again():
    learner = Learner(chain(ess=100_000))
    learner.learn_many(simulate(chain(b=0.5), 3000, missing=0.4, seed=0))
    (alarm,) = learner.drift.alarms
    assert (alarm.node, alarm.given, alarm.state, alarm.direction) == ("b", {"a": "no"}, "yes", "up")
    assert learner.drift.drifting() == ["b"] and learner.drift.alarm_counts == {"b": 1}
    learner.learn_many(simulate(chain(), 3000, missing=0.4, seed=1))
    assert learner.drift.drifting() == []
    learner.learn_many(simulate(chain(b=0.02), 3000, seed=2))
    assert learner.drift.alarms[-1].direction == "down" and learner.drift.alarm_counts == {"b": 2}


def test_only_rows_that_the_cases_contradict_are_listed():
    prior = chain(ess=200)
    learner = Learner(prior)
    learner.learn_many(simulate(chain(b=0.5), 5000, seed=0))
    (found,) = contradictions(prior, learner.network)
    assert (found.node, found.given, found.state, found.prior_mean) == ("b", {"a": "no"}, "yes", 0.2)


@pytest.mark.parametrize("rule", RULES)
def test_the_snapshot_is_the_same_at_any_batch_size_and_across_restarts(rule, changing):
    spec = ModelSpec(replace(load(PUMP), window=800), rule)
    whole, stepwise = Processor(spec), Processor(spec)
    whole.process(changing)
    for start in range(0, len(changing), 7):
        stepwise.process(changing[start : start + 7])
        if start % 490 == 0:
            stepwise = Processor(spec, Snapshot.from_bytes(stepwise.snapshot().to_bytes()))
    assert stepwise.snapshot().to_bytes() == whole.snapshot().to_bytes()
    assert "oil_debris" in whole.learner.drift.alarm_counts and whole.counts.reasons == {"unknown_state": 3}


def test_a_rollback_restores_the_drift_sums_and_keeps_the_count_of_alarms(changing):
    processor = Processor(ModelSpec(load(PUMP)))
    processor.process(changing[:1500])
    past = processor.snapshot()
    processor.process(changing[1500:])
    assert processor.learner.drift.drifting() == ["oil_debris"]
    processor.process([Event(3000, Command(past.to_bytes()))])
    now = processor.snapshot()
    assert (now.drift.odds, now.drift.alarms, now.drift.alarm_counts) == (past.drift.odds, [], {"oil_debris": 1})
    assert now.counts.prior_log_loss == past.counts.prior_log_loss


def test_drift_follows_its_node_through_a_new_order_and_ends_with_an_edit(changing):
    prior = load(PUMP)
    processor = Processor(ModelSpec(prior))
    processor.process(changing)
    reordered = ModelSpec(replace(prior, nodes=prior.nodes[::-1]))
    assert Processor(reordered, processor.snapshot()).learner.drift.drifting() == ["oil_debris"]
    edited = Processor(ModelSpec(DEBRIS.set_to(prior, 0.6), accept_edits=True), processor.snapshot())
    assert edited.learner.drift.drifting() == [] and not edited.learner.drift.alarms

    damaged = json.loads(processor.snapshot().to_bytes())
    damaged["drift"]["odds"] = "AAAA"
    with pytest.raises(SnapshotError, match="drift sums"):
        Processor(ModelSpec(prior), Snapshot.from_bytes(json.dumps(damaged).encode()))


def test_the_prior_and_the_model_are_scored_on_the_same_sample(changing):
    processor = Processor(ModelSpec(load(PUMP)))
    outcomes = each(processor.process(changing[:1000]))
    learned = [
        (it, event.payload["evidence"])
        for it, event in zip(outcomes, changing[:1000], strict=True)
        if hasattr(it, "posteriors")
    ]
    sample = [learned[index] for index in sampled(0, len(learned))]
    frozen = Learner(load(PUMP)).run([case for _, case in sample], learn=False)
    assert 200 < processor.counts.sampled == len(sample) < 250
    assert processor.counts.prior_log_loss == pytest.approx(-np.mean([it.log_likelihood for it in frozen]))
    assert processor.counts.sampled_log_loss == pytest.approx(-np.mean([it.log_likelihood for it, _ in sample]))
