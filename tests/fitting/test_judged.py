"""`fit` and `audit` under learned trust."""

import numpy as np
import pytest

from beliefstream import Learner, load, simulate
from beliefstream.fitting.calls import audit, fit
from tests.fitting.test_auditing import column
from tests.support.networks import bits, build, child, root


def network(rate, signs, **top):
    return build([root("h", rate), *(child(name, "h", *signs) for name in "wxyz")], **top)


TRUTH = network(0.3, (0.1, 0.85))
SURE = {"rate": 0.6, "signs": (0.4, 0.6), "ess": 1000}


def error(mean):
    return np.abs(mean - TRUTH.flat_parameters()[0])


def test_a_fit_gets_past_a_sure_wrong_prior_and_its_file_remembers_the_prior(tmp_path):
    cases = list(simulate(TRUTH, 2000, missing=0.3, seed=0))
    stated, judged = (fit(network(**SURE, trust=trust), cases[:1000]) for trust in ("stated", "learned"))
    assert error(judged.network.flat_parameters()[0]).max() < 0.05 < error(stated.network.flat_parameters()[0]).min()

    judged.save(tmp_path / "fitted.yaml")
    learner = Learner(tmp_path / "fitted.yaml")
    assert bits(learner.network) == bits(judged.network) and learner.network.weight_learned == 1000
    assert all(it.is_wrong and it.stated == pytest.approx(1000) for it in learner.worth)
    learner.learn_many(cases[1000:])
    whole = fit(network(**SURE, trust="learned"), cases).network.flat_parameters()
    for went_on in (learner.network, fit(load(tmp_path / "fitted.yaml"), cases[1000:]).network):
        assert went_on.flat_parameters()[0] == pytest.approx(whole[0], abs=0.005)
        assert went_on.flat_parameters()[1] == pytest.approx(whole[1], rel=0.1)


def test_on_complete_cases_a_fit_is_what_one_pass_holds_after_a_review():
    prior, cases = network(**SURE, trust="learned"), list(simulate(TRUTH, 256, seed=0))
    learner = Learner(prior)
    learner.learn_many(cases)
    expected = np.concatenate(learner.network.flat_parameters())
    assert np.concatenate(fit(prior, cases).network.flat_parameters()) == pytest.approx(expected, abs=1e-3)


def test_the_audit_takes_the_prior_at_the_worth_that_was_found():
    cases = list(simulate(TRUTH, 1000, missing=0.3, seed=0))
    for trust, holds in (("learned", True), ("stated", False)):
        found = audit(network(**SURE, trust=trust), cases)
        assert (error(column(found, "audited_mean")) < 3 * column(found, "audited_sigma")).all() == holds
