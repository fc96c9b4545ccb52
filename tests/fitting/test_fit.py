"""`fit` in the library, against counting and enumeration."""

import copy
import tracemalloc
import warnings
from itertools import cycle, islice

import numpy as np
import pandas as pd
import pytest

from beliefstream import BeliefstreamError, CaseError, ImpossibleCaseError, Learner, load, simulate
from beliefstream.fitting import spool
from beliefstream.fitting.calls import fit
from beliefstream.network.blanks import unfolded
from tests.support import PUMP, TRUE_PUMP
from tests.support.enumeration import Enumeration
from tests.support.networks import bits, build, child, noisy_or, random_evidence, random_nodes, root

SIGNS = [root("h", 0.3), *(child(name, "h", 0.1, 0.85) for name in "xyz")]
EVEN = root("b", {"yes": {"mean": 0.5, "sigma": 0}})
TWINS = [root("h", 0.5), *(child(name, "h", 0.5, 0.5) for name in "xyz")]


def flat(network):
    return np.concatenate(unfolded(network).flat_parameters())


def test_complete_cases_give_the_means_and_sigmas_of_weighted_counting():
    network = build([root("a", {"x": 0.2, "y": 0.3}, "xyz")], ess=4)
    fitted = fit(network, [{"a": state} for state in "xyxz"], weights=[2.5, 1, 4, 0])
    mean = (4 * np.array([0.2, 0.3, 0.5]) + [6.5, 1, 0]) / 11.5
    assert flat(fitted.network) == pytest.approx([*mean, *np.sqrt(mean * (1 - mean) / 12.5)[:2], 0])
    assert fitted.converged and fitted.log_likelihood == pytest.approx(np.log(mean) @ [6.5, 1, 0])


def test_each_stated_sigma_counts_and_what_is_fixed_stays_put():
    uneven = {"w": {"mean": 0.1, "sigma": 0}, "x": {"mean": 0.2, "sigma": 0.04}, "y": {"mean": 0.3, "sigma": 0.15}}
    prior = build([root("a", uneven, "wxyz"), root("b", 0.4) | {"frozen": True}, child("c", "b", 0.0, 0.5)])
    truth = build([root("a", dict.fromkeys("wxy", 0.25), "wxyz"), root("b", 0.8), child("c", "b", 0.0, 0.9)])
    cases, learner = list(simulate(truth, 50, seed=0)), Learner(prior)
    learner.learn_many(cases)  # on complete cases, `auto` is the exact update
    fitted = fit(prior, cases).network
    assert flat(fitted) == pytest.approx(flat(learner.network), abs=1e-9)
    assert bits(fitted)[1] == bits(prior)[1] and fitted["a"].mean[0, 0] == 0.1 and fitted["c"].mean[0, 1] == 0


@pytest.mark.parametrize("seed", range(3))
def test_it_ends_at_a_peak_of_the_enumerated_posterior_with_gates_and_soft_findings(seed):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, count=4, sigma=None)
    prior, exact = build(nodes, ess=3), Enumeration(nodes)
    cases = [case for case in (random_evidence(random, nodes) for _ in range(25)) if exact.probability(case) > 0]
    weights = random.uniform(0.2, 3, len(cases))
    fitted = fit(prior, cases, weights=weights, tolerance=1e-10)

    def height(noise):
        moved, prior_part = copy.deepcopy(nodes), 0.0
        noise = iter(noise)
        for node in moved:
            givens = list(prior.conditions(prior[node["name"]]))
            for row in node["rows"]:
                p = fitted.network[node["name"]].mean[givens.index(row["given"])]
                p = p * np.exp(list(islice(noise, len(p))))
                prior_part += 3 * exact.means(node, row) @ np.log(p / p.sum())
                row["p"] = dict(zip(node["states"], p / p.sum(), strict=True))
        joint = Enumeration(moved)
        likelihood = weights @ np.log([joint.probability(case) for case in cases])
        return likelihood + prior_part, likelihood

    peak, likelihood = height(np.zeros(1000))
    assert fitted.log_likelihood == pytest.approx(likelihood)
    for noise in random.normal(0, 1e-3, (3, 1000)):
        assert max(height(noise)[0], height(-noise)[0]) < peak


def test_sigma_is_the_curvature_that_the_cases_give_and_not_their_number():
    fixed = {"mean": 0.4, "sigma": 0}, {"mean": 0.6, "sigma": 0}
    prior = build([root("h", 0.5), child("x", "h", *fixed)], ess=1e-6)
    fitted = fit(prior, [{"x": "yes"}, {"x": "no"}], weights=[4600, 5400], tolerance=1e-9).network["h"]
    assert fitted.mean[0, 1] == pytest.approx(0.3, abs=1e-4)
    assert fitted.sigma.max() == pytest.approx(np.sqrt(0.46 * 0.54 / 10_000) / 0.2, rel=0.01)


def test_restarts_part_alike_states_and_are_seeded():
    cases, prior = list(simulate(build(SIGNS), 3000, hide=["h"], seed=0)), build(TWINS)
    stuck, parted = fit(prior, cases, restarts=0), fit(prior, cases)
    assert stuck.network["x"].mean[0] == pytest.approx(stuck.network["x"].mean[1])
    assert sorted(parted.network["x"].mean[:, 1]) == pytest.approx([0.1, 0.85], abs=0.03)
    assert parted.alike == ("h",) and parted.log_likelihood == pytest.approx(max(parted.starts), abs=0.1)
    assert bits(fit(prior, cases).network) == bits(parted.network) != bits(fit(prior, cases, seed=1).network)
    assert len(fit(build(SIGNS), cases).starts) == 1


def test_blanks_mean_what_the_network_says_unless_the_case_is_partial():
    prior = build([root("a", 0.5) | {"blank": {"state": "no"}}, EVEN], ess=2)
    cases = [{"a": "yes", "b": "yes"}] * 2 + [{}] * 6
    assert fit(prior, cases).network["a"].mean[0, 1] == pytest.approx(3 / 10)
    assert fit(prior, cases, partial=True).network["a"].mean[0, 1] == pytest.approx(3 / 4)

    prior = build([EVEN], blank="informative")
    cases = [{"b": "yes"}, {"b": "no"}, {}]
    (recorder,) = fit(prior, cases, weights=[4000, 500, 5500]).network.recorders
    assert recorder.mean[:, 1] == pytest.approx([0.1, 0.8], abs=1e-3)


def test_lists_iterators_frames_and_weights_agree():
    prior, cases = build(SIGNS), list(simulate(build(SIGNS), 200, missing=0.2, hide=["h"], seed=0))
    expected = flat(fit(prior, cases * 3, tolerance=1e-9).network)
    for given, weights in ((islice(cycle(cases), 600), None), (pd.DataFrame(cases * 3), None), (cases, [3] * 200)):
        assert flat(fit(prior, given, weights=weights, tolerance=1e-9).network) == pytest.approx(expected, abs=1e-6)


def test_the_file_loads_as_it_was_and_goes_on_learning_as_if_it_had_seen_the_cases(tmp_path):
    cases = list(simulate(load(TRUE_PUMP), 4000, missing=0.3, seed=0))
    first = fit(PUMP, cases[:2000])
    first.save(tmp_path / "fitted.yaml")
    with warnings.catch_warnings(action="error"):
        learner = Learner(tmp_path / "fitted.yaml")
    assert bits(learner.network) == bits(first.network)
    learner.learn_many(cases[2000:])
    (mean, sigma), (whole, spread) = learner.network.flat_parameters(), fit(PUMP, cases).network.flat_parameters()
    free = spread > 0
    assert np.median(np.abs(mean - whole)[free] / spread[free]) < 0.15
    assert np.median(sigma[free] / spread[free]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("ess", [1e-9, 1e28])
def test_extreme_priors_give_a_valid_file(tmp_path, ess):
    prior = build([root("a", {"x": 0.2, "y": 0.3}, "xyz"), root("b", 0.5), noisy_or("c", {"b": 0.5}, 0.1)], ess=ess)
    fitted = fit(prior, [{"a": "x", "c": "yes"}], weights=[100_000])
    fitted.save(tmp_path / "fitted.yaml")
    assert fitted.converged and bits(load(tmp_path / "fitted.yaml")) == bits(fitted.network)
    assert fitted.network["a"].mean[0, 0] == pytest.approx(1 if ess < 1 else 0.2)


def test_a_faded_row_is_worth_no_more_than_its_window():
    fitted = fit(build([root("a", 0.5)], window=100), [{"a": "yes"}, {"a": "no"}], weights=[5000, 5000])
    assert fitted.network["a"].sigma.max() == pytest.approx(np.sqrt(0.25 / 101))


def test_a_bad_case_raises_or_is_handed_over_and_counts_for_nothing():
    prior = build([root("a", 0.5), child("b", "a", 0.0, 0.5)])
    good, bad = [{"a": "yes"}, {"b": "no"}], [{"a": "no", "b": "yes"}, {"a": "maybe"}]
    with pytest.raises(ImpossibleCaseError, match="index 2"):
        fit(prior, good + bad)
    with pytest.raises(CaseError, match=r"index 1.*weight"):
        fit(prior, good, weights=[1, -1])
    rejected = []
    fitted = fit(prior, good + bad, on_reject=lambda index, _: rejected.append(index))
    assert rejected == [2, 3] and bits(fitted.network) == bits(fit(prior, good).network)


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([], {}, "no case could be used"),
        ("cases.csv", {}, "Give a frame"),
        ([{}], {"restarts": -1}, "restarts"),
        ([{}], {"max_rounds": 0}, "max_rounds"),
        ([{}], {"tolerance": float("nan")}, "tolerance"),
        ([{}], {"start": PUMP}, "other nodes"),
    ],
)
def test_bad_arguments_are_explained(cases, options, message):
    with pytest.raises(BeliefstreamError, match=message):
        fit(build(SIGNS), cases, **options)


def test_a_full_disk_is_explained(monkeypatch):
    monkeypatch.setattr(spool, "TemporaryFile", lambda: open("/dev/full", "r+b"))  # noqa: PTH123, SIM115
    with pytest.raises(BeliefstreamError, match=r"No space.*TMPDIR"):
        fit(build(SIGNS), [{"x": "yes"}])


def test_progress_only_rises_and_a_fit_that_is_cut_short_says_so():
    cases, shares = list(simulate(build(SIGNS), 500, hide=["h"], seed=0)), []
    fit(build(TWINS), cases, on_progress=lambda share, _: shares.append(share))
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1)
    short = fit(build(SIGNS), cases, max_rounds=3)
    assert (short.rounds, short.converged) == (3, False)


def test_the_cases_are_not_kept_in_memory():
    prior, cases = load(PUMP), list(simulate(load(TRUE_PUMP), 2000, missing=0.3, seed=0))
    peaks = []
    for count in (10, 4000, 16_000):
        tracemalloc.start()
        fit(prior, islice(cycle(cases), count), max_rounds=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 200_000


@pytest.mark.parametrize("node", [EVEN, root("b", 0.5) | {"frozen": True}])
@pytest.mark.parametrize("trust", ["stated", "learned"])
def test_a_network_that_cannot_learn_is_only_scored(node, trust):
    prior = build([node], trust=trust)
    fitted = fit(prior, [{"b": "yes"}] * 20, restarts=1)
    assert bits(fitted.network) == bits(prior) and fitted.log_likelihood == pytest.approx(20 * np.log(0.5))
