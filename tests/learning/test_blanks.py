"""What blanks mean, against the same network with its recorders written out as nodes."""

import json
from copy import copy

import numpy as np
import pytest

from beliefstream import BeliefstreamWarning, Learner, NetworkError, explain, load, simulate, trace
from beliefstream.io.networks.native import to_document
from beliefstream.network.blanks import unfolded
from beliefstream.stream.snapshot import Snapshot
from tests.support.feed import Feed
from tests.support.networks import bits, build, child, noisy_or, root, saved_as

ILL, COUGH, RASH = root("ill", 0.3), child("cough", "ill", 0.2, 0.7), child("rash", "ill", 0.1, 0.5)
ACHE = noisy_or("ache", {"ill": 0.6}, leak=0.1)
LEAVES = ("cough", "rash", "ache")


def network_with_blanks(ill=ILL):
    nodes = [ill, COUGH | {"blank": {"state": "no"}}, RASH | {"blank": {"given": ["ill"]}}, ACHE]
    return build(nodes, blank="informative", targets=["ill"])


def written_out():
    def recorder(*parents):
        given = [dict(zip(parents, (a, b), strict=False)) for a in ("no", "yes") for b in ("no", "yes")[: len(parents)]]
        rows = [{"given": it, "p": {"recorded": 0.5}} for it in given]
        return {
            "name": f"{parents[0]} (recorded)",
            "states": ["blank", "recorded"],
            "parents": parents,
            "ess": 2,
            "rows": rows,
        }

    return build([ILL, COUGH, RASH, ACHE, recorder("rash", "ill"), recorder("ache")])


def spelled(case):
    marks = {f"{name} (recorded)": "recorded" if name in case else "blank" for name in ("rash", "ache")}
    return {"cough": "no"} | case | marks


@pytest.fixture(scope="module")
def cases():
    return list(simulate(build([ILL, COUGH, RASH, ACHE]), 300, missing=0.3, recorded=(0.8, 0.2), seed=1))


@pytest.fixture
def pair(cases):
    ours, theirs = Learner(network_with_blanks()), Learner(written_out())
    ours.learn_many(cases)
    theirs.learn_many(map(spelled, cases))
    return ours, theirs


def test_blanks_are_learned_and_diagnose_as_their_recorders_would(pair):
    ours, theirs = pair
    assert bits(unfolded(ours.network)) == bits(theirs.network)
    assert [node.name for node in ours.network.nodes] == list(ours.predict_one({})) == ["ill", *LEAVES]
    for case in ({}, {"rash": "yes"}, {"cough": "yes", "ache": "no"}):
        assert ours.query(case, ["ill"]) == theirs.query(spelled(case), ["ill"])


def test_in_a_partial_case_blanks_say_nothing(pair):
    ours, theirs = pair
    case = {"rash": "yes"}
    assert ours.query(case, ["ill"], partial=True) == theirs.query(case, ["ill"]) != ours.query(case, ["ill"])
    ours.learn_one(case, partial=True)
    theirs.learn_one(case)
    assert bits(unfolded(ours.network)) == bits(theirs.network)


def test_open_partial_and_expired_cases_are_partial_and_a_closed_one_is_not():
    feed, expected, case = Feed(network_with_blanks(), ("ill",)), Learner(network_with_blanks()), {"rash": "yes"}
    held, asked, _, _, _ = feed.send(
        {"id": 1, "open": True, "evidence": case},
        {"id": 1, "learn": False, "evidence": {}},
        {"id": 1, "evidence": {}},
        {"partial": True, "evidence": case},
        {"id": 2, "open": True, "evidence": case},
    )
    feed.processor.close_held()
    assert held.log_likelihood == asked.log_likelihood == expected.query(case, ["ill"], partial=True).log_likelihood
    for partial in (False, True, True):
        expected.learn_one(case, partial=partial)
    feed.restart()
    assert bits(unfolded(feed.processor.learner.network)) == bits(unfolded(expected.network))
    assert bits(Snapshot.from_bytes(feed.snapshot()).network()) == bits(expected.network)


@pytest.mark.parametrize("blank", [{"state": "no"}, "informative"])
def test_a_blank_never_gives_away_the_label(blank, cases):
    learner = Learner(network_with_blanks(ILL | {"blank": blank}))
    learner.learn_many({name: it for name, it in case.items() if (name, it) != ("ill", "no")} for case in cases)
    case = {"cough": "yes", "rash": "yes"}
    by_label = np.exp([learner.query(case | {"ill": it}, ["ill"]).log_likelihood for it in ILL["states"]])
    expected = pytest.approx(by_label[1] / by_label.sum())
    assert 0.1 < by_label[1] / by_label.sum() < 0.9
    assert learner.predict_one(case)["ill"]["yes"] == expected
    assert learner.predict_many([case], ["ill"])["ill"][0, 1] == expected
    assert explain(learner, case, "ill")["posterior"]["yes"] == expected
    unread = copy(learner)
    unread.learn_one(case | {"ill": {"no": 1, "yes": 0.999}})
    assert learner.run([case], targets=["ill"])[0].posteriors["ill"]["yes"] == expected
    assert learner.network["ill"].mean[0, 1] < unread.network["ill"].mean[0, 1] - 1e-4  # learning does read the blank


def test_an_explanation_weighs_the_blanks_and_still_offers_them_as_tests(pair):
    ours, theirs = pair
    found, partial = (explain(ours, {"ache": "yes"}, "ill", partial=it) for it in (False, True))
    assert {it["node"]: it["finding"] for it in found["weights"]} == {"ache": "yes", "cough": "no", "rash": None}
    assert found["posterior"] == theirs.predict_one(spelled({"ache": "yes"}))["ill"]
    assert found["next_tests"] == partial["next_tests"] and {it["node"] for it in found["next_tests"]} == {
        "cough",
        "rash",
    }
    assert [it["node"] for it in partial["weights"]] == ["ache"]
    assert trace(ours.network, {"ache": "yes"})["engine_difference"] < 1e-12


@pytest.mark.parametrize("name", ["net.yaml", "net.json"])
def test_saving_halfway_changes_nothing(pair, cases, tmp_path, name):
    learner = Learner(network_with_blanks())
    learner.learn_many(cases[:150])
    learner = Learner(saved_as(learner.network, tmp_path / name))
    learner.learn_many(cases[150:])
    assert bits(unfolded(learner.network)) == bits(unfolded(pair[0].network))


def test_only_a_file_that_uses_blanks_is_version_2():
    assert [to_document(it)["version"] for it in (build([ILL, COUGH]), network_with_blanks())] == [1, 2]


def test_the_option_replaces_the_networks_blank_but_not_a_nodes(tmp_path):
    path = saved_as(
        build([ILL, COUGH | {"blank": "unknown"}, RASH | {"blank": "informative"}, ACHE]), tmp_path / "n.yaml"
    )
    recorded = {
        blank: [it.parents[0] for it in load(path, blank=blank).recorders] for blank in ("unknown", "informative")
    }
    assert recorded == {"unknown": ["rash"], "informative": ["rash", "ache"]}


def test_an_export_says_that_it_leaves_the_blanks_out(tmp_path):
    with pytest.warns(BeliefstreamWarning) as caught:
        saved_as(build([ILL, COUGH], blank="informative"), tmp_path / "net.xdsl")
    assert any("leaves out 'blank'" in str(it.message) for it in caught)


@pytest.mark.parametrize(
    ("blank", "message"),
    [
        ({"state": "nope"}, "`blank`: unknown state 'nope'"),
        ({"given": ["il"]}, "unknown node 'il'. Did you mean 'ill'"),
        ({"state": "no", "given": ["ill"]}, "Keep one"),
        ({"stat": "no"}, "unknown key 'stat'. Did you mean 'state'"),
        ("absent", "'unknown' or 'informative'"),
    ],
)
def test_a_mistake_in_a_blank_is_named(blank, message):
    with pytest.raises(NetworkError, match=f"node 'cough'.*{message}"):
        build([ILL, COUGH | {"blank": blank}])


def test_a_gate_may_be_written_in_capitals():
    assert build([ILL, ACHE | {"gate": "MAX"}])["ache"].gate == "max"


def test_simulation_leaves_findings_out_as_asked_or_as_the_network_says():
    network = build([ILL, COUGH, RASH])
    whole, kept = (list(simulate(network, 6000, seed=3, recorded=it)) for it in (None, (0.8, 0.1)))
    for state, chance in (("yes", 0.8), ("no", 0.1)):
        written = ["rash" in seen for seen, true in zip(kept, whole, strict=True) if true["rash"] == state]
        assert np.mean(written) == pytest.approx(chance, abs=0.03)
    assert all("ill" in case for case in kept)
    assert '"cough": "no"' not in json.dumps(list(simulate(network_with_blanks(), 200, seed=1)))
