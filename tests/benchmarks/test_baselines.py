"""The baselines of the accuracy benchmark, against enumeration and the peers."""

import numpy as np
import pytest

from beliefstream import Learner, simulate
from beliefstream.fitting.calls import fit
from benchmarks.accuracy import peers
from benchmarks.accuracy.baselines import fractional_counts
from benchmarks.accuracy.gibbs import posterior_mean
from benchmarks.accuracy.priors import honest, row_totals, worth
from tests.support.enumeration import Enumeration
from tests.support.networks import build, child, noisy_or, root

GATED = [root("a", 0.3), root("b", 0.4), noisy_or("c", {"a": 0.8, "b": 0.6}, 0.1), child("d", "c", 0.2, 0.9)]


@pytest.fixture
def tables():
    """Parents of unequal sizes, listed out of order, show up any mixing of axes."""
    givens = [{"z": z, "a": a} for z in "xyz" for a in ("no", "yes")]
    rows = [{"given": given, "p": {"yes": 0.1 + 0.15 * index}} for index, given in enumerate(givens)]
    both = {"name": "m", "states": ["no", "yes"], "parents": ["z", "a"], "rows": rows}
    return build([root("z", {"y": 0.2, "z": 0.3}, "xyz"), root("a", 0.4), both])


def means(network):
    return network.flat_parameters()[0]


def test_fractional_counting_adds_the_posterior_of_each_family():
    case = {"d": "yes", "b": "no"}
    learned = fractional_counts(worth(build(GATED), 4), [case])
    posterior = Enumeration(GATED).posterior
    assert learned["a"].mean[0, 1] == pytest.approx((4 * 0.3 + posterior("a", case)["yes"]) / 5)
    share = posterior("c", case)["no"]
    mean = (4 * 0.2 + share) / (4 + share)
    assert learned["d"].mean[0, 1] == pytest.approx(mean)
    assert learned["d"].sigma[0, 1] == pytest.approx(np.sqrt(mean * (1 - mean) / (5 + share)))


def test_fractional_counting_reads_each_case_with_the_means_so_far():
    cases, prior = [{"d": "yes"}, {"d": "no", "a": "yes"}], worth(build(GATED), 4)
    counts = prior.counts
    for case in cases:
        mean = counts / row_totals(prior.network)(counts)
        counts = counts + mean * Learner(prior.network.with_parameters(mean, 0 * mean)).slopes([case])[0]
    assert means(fractional_counts(prior, cases)) == pytest.approx(counts / row_totals(prior.network)(counts))


def test_fit_reaches_pyagrums_model(tables):
    cases = list(simulate(tables, 40, missing=0.3, seed=0))
    ours = fit(peers.pyagrum_prior(tables, 20).network, cases, tolerance=1e-11).network
    assert means(peers.pyagrum_em(tables, 20, cases, 40)) == pytest.approx(means(ours), abs=1e-6)
    assert np.abs(means(ours) - means(tables)).max() > 0.02


def test_pgmpy_counts_the_complete_cases_from_the_same_prior(tables):
    pytest.importorskip("pgmpy")
    cases = list(simulate(tables, 100, missing=0.2, seed=0))
    counted = fractional_counts(worth(tables, 7), [case for case in cases if len(case) == 3])
    assert means(peers.pgmpy_fit_update(tables, 7, cases)) == pytest.approx(means(counted), abs=1e-12)


def test_gibbs_sampling_gives_the_posterior_mean_that_weighted_draws_from_the_prior_give(tables):
    prior, cases = worth(tables, 3), [{"m": "yes"}, {"m": "yes", "a": "no"}, {"z": "y", "m": "no"}]
    random = np.random.default_rng(0)
    z, a, m = (np.stack([random.dirichlet(3 * row, 200_000) for row in it.mean], axis=1) for it in tables.nodes)
    joint = z[:, 0, :, None, None] * a[:, 0, None, :, None] * m.reshape(-1, 3, 2, 2)
    weights = joint[..., 1].sum(axis=(1, 2)) * joint[:, :, 0, 1].sum(axis=1) * joint[:, 1, :, 0].sum(axis=1)
    expected = np.average(np.hstack([it.reshape(len(it), -1) for it in (z, a, m)]), axis=0, weights=weights)
    assert means(posterior_mean(prior, cases, chains=200)) == pytest.approx(expected, abs=0.004)
    assert np.abs(expected - means(tables)).max() > 0.05


def test_an_honest_prior_states_how_far_the_truth_is():
    random = np.random.default_rng(0)
    pairs = [honest(build(GATED), 20, random) for _ in range(400)]
    mean, sigma = pairs[0][0].network.flat_parameters()
    errors = np.array([means(truth) - mean for _, truth in pairs])
    assert np.sqrt(np.mean(errors**2, axis=0))[sigma > 0] == pytest.approx(sigma[sigma > 0], rel=0.15)
    assert (sigma > 0).sum() == 7
