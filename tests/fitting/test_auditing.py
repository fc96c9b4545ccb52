"""The audit of a whole log."""

import numpy as np
import pytest

from beliefstream import simulate
from beliefstream.fitting.calls import audit, fit
from beliefstream.io.networks.formats import write_network
from tests.fitting.test_fit import SIGNS
from tests.support.networks import build, child, root, write_events
from tests.support.processes import run


def column(found, key):
    return np.array([it[key] for it in found])


def test_it_is_centred_on_the_fit_and_not_on_the_one_pass():
    prior = build([root("h", 0.5), *(child(name, "h", 0.4, 0.6) for name in "xyz")], ess=2)
    cases = list(simulate(build(SIGNS), 300, hide=["h"], seed=0))
    found, fitted = audit(prior, iter(cases)), fit(prior, cases).network.flat_parameters()[0]
    assert column(found, "audited_mean") == pytest.approx(fitted, abs=1e-3)
    assert np.abs(column(found, "mean") - fitted).max() > 0.01


def test_a_weight_equals_that_many_repeats():
    cases = list(simulate(build(SIGNS), 100, hide=["h"], seed=0))
    weighted = audit(build(SIGNS), cases, weights=[5] * 100)
    repeated = audit(build(SIGNS), [case for case in cases for _ in range(5)])
    for key in ("audited_mean", "audited_sigma", "inflation"):
        assert column(weighted, key) == pytest.approx(column(repeated, key))
    (_, counted) = audit(build([root("a", 0.5)]), [{"a": "yes"}, {"a": "no"}] * 20, weights=[49.5] * 40)
    assert counted["audited_sigma"] == pytest.approx(np.sqrt(0.25 / 1991), rel=0.01)


def test_a_faded_row_keeps_its_running_mean():
    cases = [{"a": "no", "b": "no"}] * 1000 + [{"a": "yes", "b": "yes"}] * 1000
    _, faded, _, steady = audit(build([root("a", 0.5) | {"window": 100}, root("b", 0.5)]), cases)
    assert faded["audited_mean"] == faded["mean"] > 0.9 and steady["audited_mean"] == pytest.approx(0.5)
    assert all(it["audited_mean"] == it["mean"] for it in audit(build(SIGNS), [{"x": "yes"}] * 9, window=50))


def test_it_shows_that_occurring_and_being_recorded_are_hardly_told_apart(tmp_path):
    prior = build([root("rash", 0.3)], blank="informative")
    cases = ([{"rash": "yes"}] * 2 + [{"rash": "no"}] + [{}] * 7) * 200
    occurs = audit(prior, cases)[1]
    assert occurs["confounded_with"]["node"] == "rash (recorded)" and occurs["audited_sigma"] > 3 * occurs["sigma"]
    unasked = audit(prior, cases, partial=True)
    assert not column(unasked, "confounded").any() and unasked[1]["audited_mean"] == pytest.approx(403 / 610)

    write_network(build([root("rash", 0.3)]), net := tmp_path / "net.yaml")
    log = write_events(tmp_path / "cases.jsonl", [{"evidence": case} for case in cases])
    lines = run("audit", net, log, "--blank", "informative").stdout.splitlines()
    assert any(line.startswith("rash ") and "hardly" in line for line in lines)
