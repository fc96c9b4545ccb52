"""Cases come in time order: sorted, in runs, and at rates that change. Run with -s to see the figures."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import Learner, fit, load, parameters, pool, revise
from benchmarks.accuracy import order
from benchmarks.accuracy.order import COMMON, RARE, at_rate, bearing, settled, share_followed
from benchmarks.accuracy.trials import WRONG, Setting, Trial, one_pass
from tests.support.feed import Feed
from tests.support.fleets import as_fleet
from tests.support.networks import build, root, saved_as, write_events
from tests.support.processes import run, run_json

STATES = {"cause": ["a", "b", "c"], "switch": ["off", "on"], "sign": ["w", "x", "y", "z"]}
PARENTS = {"cause": [], "switch": [], "sign": ["cause", "switch"]}
COUNTING_RULES = ["auto", "dirichlet"]
#: An exponential memory covers this much of a change in one window.
IN_ONE_WINDOW = 1 - math.exp(-1)


@st.composite
def dirichlet_priors(draw):
    """Each row's counts by state. A row may be worth half a case, or be sure enough for the paper's eq. 5."""
    prior = {}
    for name, parents in PARENTS.items():
        for given_states in itertools.product(*(STATES[parent] for parent in parents)):
            weights = np.array([draw(st.integers(1, 200)) for _ in STATES[name]])
            worth = draw(st.sampled_from([0.5, 10, 1000, 100_000]))
            prior[name, given_states] = dict(zip(STATES[name], worth * weights / weights.sum(), strict=True))
    return prior


@st.composite
def logs(draw):
    """Complete cases in runs of up to 1,000 alike, as a machine that stays in one condition gives."""
    case = st.fixed_dictionaries({name: st.sampled_from(states) for name, states in STATES.items()})
    runs = draw(st.lists(st.tuples(case, st.sampled_from([1, 30, 1000])), min_size=2, max_size=8))
    return [case for case, length in runs for _ in range(length)]


def network_of(prior):
    def row(name, given_states, counts):
        worth = sum(counts.values())
        p = {state: count / worth for state, count in counts.items()}
        return {"given": dict(zip(PARENTS[name], given_states, strict=True)), "p": p, "ess": worth}

    rows = {name: [row(*key, counts) for key, counts in prior.items() if key[0] == name] for name in STATES}
    return build([{"name": it, "states": STATES[it], "parents": PARENTS[it], "rows": rows[it]} for it in STATES])


def assert_counted(network, prior, cases):
    seen = Counter((name, tuple(case[it] for it in PARENTS[name]), case[name]) for case in cases for name in STATES)
    for learned in parameters(network):
        row = learned.node, tuple(learned.given[parent] for parent in PARENTS[learned.node])
        counts = {state: count + seen[*row, state] for state, count in prior[row].items()}
        total = sum(counts.values())
        mean = counts[learned.state] / total
        assert learned.mean == pytest.approx(mean, rel=1e-7)
        assert learned.sigma == pytest.approx(math.sqrt(mean * (1 - mean) / (total + 1)), rel=1e-7)


@given(dirichlet_priors(), logs(), st.integers(0, 100))
def test_auto_on_complete_cases_is_counting_in_any_order(prior, cases, seed):
    shuffled = [cases[at] for at in np.random.default_rng(seed).permutation(len(cases))]
    for log in (cases, cases[::-1], shuffled):
        assert_counted(one_pass(network_of(prior), log), prior, cases)


@given(dirichlet_priors(), logs(), st.floats(0.1, 0.9))
def test_two_periods_pool_to_their_count(prior, cases, share):
    network, cut = network_of(prior), int(share * len(cases))
    early, late = cases[:cut], [*cases[cut:], *cases]  # the later is longer, as `pool` refuses two models alike
    assert_counted(pool(network, [one_pass(network, early), one_pass(network, late)]), prior, early + late)


@given(dirichlet_priors(), dirichlet_priors(), logs())
def test_a_revised_model_is_the_count_under_the_new_prior(old, new, cases):
    revised, notes = revise(network_of(old), one_pass(network_of(old), cases), network_of(new))
    assert notes == {}
    assert_counted(revised, new, cases)


@given(dirichlet_priors(), logs())
def test_a_fleets_pool_is_the_count_when_its_members_come_one_after_another(prior, cases):
    feed = Feed(as_fleet(network_of(prior)), targets=())
    feed.send(*({"member": f"site {at // 700}", "evidence": case} for at, case in enumerate(cases)))
    assert_counted(feed.processor.learner.network, prior, cases)


@pytest.mark.parametrize(
    ("periods", "count"),
    [([(0, 1000), (1, 1000)], 0.5), ([(0, 2000), (1, 20_000)], 0.909), ([(0.02, 20_000), (0.1, 20_000)], 0.06)],
)
def test_the_mean_goes_on_following_the_count_after_a_rate_has_changed(periods, count):
    cases = [case for period in periods for case in at_rate(*period)]
    assert one_pass(bearing(0.5, 2), cases)["bearing"].mean[0, 1] == pytest.approx(count, abs=5e-4)


@pytest.mark.parametrize("missing", order.TARGETS)
@pytest.mark.parametrize("seed", range(2))
def test_a_sorted_alarm_log_ends_where_the_shuffled_one_does(corpus, missing, seed):
    alarm = Setting("ALARM", load(corpus / "networks/bif/alarm.bif.gz"), WRONG, missing)
    loss = order.losses(alarm, order.FAULTS, seed)
    print({name: round(value, 4) for name, value in loss.items()})
    assert loss["shuffled"] < 0.02 and abs(loss["as written"] - loss["shuffled"]) < order.TARGETS[missing]


def test_fit_mends_a_log_with_gaps_that_is_sorted_by_what_it_did_not_record(corpus):
    trial = Trial(Setting("ALARM", load(corpus / "networks/bif/alarm.bif.gz"), WRONG, 0.3), seed=0)
    prior, logs = trial.prior.network, order.orders(trial, order.FAULTS, seed=0)
    fitted = fit(prior, logs["by the truth"]).network
    assert trial.loss(fitted) == pytest.approx(trial.loss(one_pass(prior, logs["shuffled"])), abs=0.002)


def test_a_pump_rigs_readings_in_their_own_order_give_the_model_of_any_other(corpus):
    prior, cases = order.real_log(corpus / "machines/skab_valves.csv.gz", "label")
    shuffled = [cases[at] for at in np.random.default_rng(0).permutation(len(cases))]
    own, other = (one_pass(prior, log).flat_parameters() for log in (cases, shuffled))
    np.testing.assert_allclose(own, other, rtol=1e-7)


@pytest.mark.parametrize("rule", COUNTING_RULES)
@pytest.mark.parametrize(("before", "after"), [(RARE, COMMON), (COMMON, RARE)])
class TestAChangeIsFollowedAsQuicklyUpAsDown:
    @pytest.mark.parametrize("trust", ["stated", "learned"])
    def test_from_a_wide_prior(self, rule, before, after, trust):
        learner = settled(bearing(0.2, 2, order.WINDOW), before, rule=rule, trust=trust)
        assert share_followed(learner, before, after) == pytest.approx(IN_ONE_WINDOW, abs=0.005)

    def test_from_a_prior_that_calls_the_state_very_rare(self, rule, before, after):
        learner = settled(bearing(0.0001, 10, 1000), before, rule=rule)
        assert share_followed(learner, before, after, 1000) == pytest.approx(IN_ONE_WINDOW, abs=0.005)

    def test_by_a_model_that_was_saved_before_it(self, rule, before, after, tmp_path):
        settled(bearing(0.2, 2, 1000), before, rule=rule).save(tmp_path / "saved.yaml")
        learner = Learner(tmp_path / "saved.yaml", rule)
        assert share_followed(learner, before, after, 1000) == pytest.approx(IN_ONE_WINDOW, abs=0.005)

    def test_by_a_fleets_member_and_its_pool(self, rule, before, after):
        feed = Feed(as_fleet(bearing(0.2, 2, 1000)), targets=())
        feed.restart(rule=Learner(bearing(0.2, 2), rule).rule)
        feed.send(*({"member": "north", "evidence": it} for it in at_rate(before, 10_000) + at_rate(after, 1000)))
        for network in (feed.processor.engine.members.network_of("north"), feed.processor.learner.network):
            followed = (network["bearing"].mean[0, 1] - before) / (after - before)
            assert followed == pytest.approx(IN_ONE_WINDOW, abs=0.005)


@pytest.mark.parametrize("rule", COUNTING_RULES)
@pytest.mark.parametrize(("before", "after"), [(0, COMMON), (1, COMMON)])
def test_a_state_that_was_never_seen_is_followed_as_quickly(rule, before, after):
    learner = settled(bearing(0.2, 2, 1000), before, rule=rule)
    assert share_followed(learner, before, after, 1000) == pytest.approx(IN_ONE_WINDOW, abs=0.005)


@pytest.mark.parametrize("rule", COUNTING_RULES)
def test_a_prior_that_is_worth_more_than_the_window_keeps_that_worth(rule):
    learner = settled(bearing(RARE, 10_000, window=100), RARE, rule=rule)
    assert share_followed(learner, RARE, COMMON, 10_000) == pytest.approx(IN_ONE_WINDOW, abs=0.01)


@pytest.mark.parametrize("rule", COUNTING_RULES)
@pytest.mark.parametrize(
    "p", [{"b": 0.001, "c": 0.3}, {"b": "0.3±0.02", "c": "0.3±0.005"}, {"b": "10±8%", "c": "30±4%"}]
)
def test_a_window_far_longer_than_the_log_changes_next_to_nothing(rule, p):
    prior, cases = build([root("x", p, "abc")]), [{"x": state} for state in "abaca"] * 2000
    plain, faded = Learner(prior, rule), Learner(prior, rule, window=10**7)
    for learner in (plain, faded):
        learner.learn_many(cases)
    np.testing.assert_allclose(faded.flat_parameters(), plain.flat_parameters(), rtol=0.005)


@pytest.mark.parametrize(("before", "after", "direction"), [(0.02, 0.1, "up"), (0.1, 0.02, "down")])
def test_a_changed_rate_raises_one_alarm_whichever_way_it_went(before, after, direction):
    learner = Learner(bearing(0.05, 10))
    learner.learn_many(at_rate(before, 20_000) + at_rate(after, 20_000))
    (alarm,) = learner.drift.alarms
    assert 20_000 < alarm.case < 20_600 and alarm.direction == direction


def test_replay_judges_a_prior_on_the_whole_of_a_sorted_log(tmp_path):
    """The last review falls at 4,096 cases, when none was worn. In the end the expert's 20% is exactly right."""
    log = write_events(tmp_path / "log.jsonl", [{"evidence": it} for it in at_rate(0, 4400) + at_rate(1, 1100)])
    replay = "replay", saved_as(bearing(0.2, 500), tmp_path / "prior.yaml"), log, "--out", tmp_path / "out.yaml"
    summary = run_json(*replay)
    assert [family["is_wrong"] for family in summary["worth"]] == [False] and summary["notices"] == []
    assert "If the log is only sorted, `fit`" in run(*replay).stderr
