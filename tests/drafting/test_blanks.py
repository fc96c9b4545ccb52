"""How `init` treats blanks. The logs are simulated."""

import json

import numpy as np
import pandas as pd
import pytest

from beliefstream import BeliefstreamError, Learner, evaluate, load, simulate
from beliefstream.cases.events import CaseEvent
from beliefstream.drafting.starter import draft, drafted
from beliefstream.network.model import Blank
from tests.drafting.test_starting import invoke, printed
from tests.support.formats import saved
from tests.support.networks import bits, build, child, root
from tests.support.processes import run

pytestmark = pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")

RATES = {"a": (0.1, 0.6), "b": (0.5, 0.1), "c": (0.05, 0.4), "d": (0.4, 0.1)}
TRUTH = build([root("ill", 0.5), *(child(name, "ill", *it) for name, it in RATES.items())], targets=["ill"])


def log(count=1500, seed=0, **leaving_out):
    return list(simulate(TRUTH, count, seed=seed, **leaving_out))


def as_csv(tmp_path, cases):
    return saved(tmp_path / "log.csv", pd.DataFrame(cases).to_csv(index=False))


def choice(cases, partial=False):
    return drafted((CaseEvent(case, partial=partial) for case in cases), {}, "test", "ill", 4).blanks


def learned(network, cases):
    (learner := Learner(network)).learn_many(cases)
    return learner


def test_a_log_of_what_is_wrong_gives_true_rows_and_so_true_partial_diagnoses():
    cases = log(4000, recorded=(1.0, 0.1))
    assert choice(cases).treatment in ("state", "state-given-target")
    learner = learned(draft(cases, "ill"), cases)
    for name, rates in RATES.items():
        assert learner.network[name].mean[:, 1] == pytest.approx(rates, abs=0.04)
    assert learner.predict_one({"a": "yes"}, partial=True)["ill"]["yes"] == pytest.approx(6 / 7, abs=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_blanks_at_random_leave_the_plain_file_as_it_is(tmp_path, seed):
    path = as_csv(tmp_path, log(600, seed, missing=0.3))
    done = invoke("init", path, "--target", "ill")
    assert "nothing beat" in done.stderr
    assert done.stdout == invoke("init", path, "--target", "ill", "--blank", "unknown").stdout
    assert "version: 1" in done.stdout and "blank" not in done.stdout


def test_a_reading_that_is_only_taken_from_the_ill_is_informative_given_the_target():
    random = np.random.default_rng(0)
    cases = [
        it | {"level": random.normal()} if random.random() < (0.1, 0.9)[it["ill"] == "yes"] else it for it in log()
    ]
    network = draft(cases, "ill")
    assert [node.traits.blank for node in network.nodes] == [None] * 5 + [Blank(informative=True, given=("ill",))]


def test_a_log_sorted_by_its_target_gets_the_same_choice():
    cases = log(missing=0.3)
    assert choice(sorted(cases, key=lambda case: case.get("ill", ""))).treatment == choice(cases).treatment == "unknown"


def test_the_blanks_of_partial_cases_are_not_counted():
    found = choice(log(recorded=(1.0, 0.1)), partial=True)
    assert (found.treatment, found.trials) == ("unknown", ())


def test_pieces_are_joined_before_their_blanks_are_counted(tmp_path):
    events = []
    for number, case in enumerate(log(200)):
        label = {"ill": case.pop("ill")}
        events += [{"id": number, "open": True, "evidence": case}, {"id": number, "evidence": label}]
    path = saved(tmp_path / "log.jsonl", "\n".join(map(json.dumps, events)))
    report = printed("init", path, "--target", "ill", "--out", tmp_path / "net.yaml")
    assert report["blank"]["reason"] == "the finished cases have none"


@pytest.mark.parametrize(
    ("tick", "other"), [("yes", "no"), ("TRUE", "FALSE"), ("1", "0"), ("x", "no"), ("Present", "Absent"), ("是", "否")]
)
def test_a_tick_is_kept_however_short_the_log(tmp_path, tick, other):
    path = saved(tmp_path / "log.csv", f"ill,cough,always\nflu,{tick},{tick}\ncold,,{tick}\nflu,{tick},{tick}\n")
    report = printed("init", path, "--target", "ill", "--out", net := tmp_path / "net.yaml")
    assert (report["ticks"], report["left_out"]) == (["cough"], {"always": "fewer than two values"})
    assert (load(net)["cough"].states, load(net)["cough"].traits.blank) == ((other, tick), Blank(other))
    assert printed("init", path, "--target", "ill", "--out", net, "--blank", "unknown")["nodes"] == 1


def test_any_other_lone_value_is_kept_where_that_diagnoses_better():
    cases = [{name: it if name == "ill" else "seen" for name, it in case.items()} for case in log(recorded=(1.0, 0.0))]
    assert draft(cases, "ill")["a"].states == ("not seen", "seen")
    assert list(draft([{"ill": case["ill"]} | {"a": "seen"} for case in cases] + [{"ill": "no"}], "ill").index) == [
        "ill"
    ]


@pytest.mark.parametrize(
    ("blank", "meaning"),
    [
        ("unknown", None),
        ("state", Blank("no")),
        ("informative", Blank(informative=True)),
        ("given-target", Blank(informative=True, given=("ill",))),
        ("state-given-target", Blank(informative=True, given=("ill",))),
    ],
)
def test_the_choice_can_be_overruled(blank, meaning):
    network = draft(log(100, missing=0.3), "ill", blank=blank)
    assert (network["a"].traits.blank, network["ill"].traits.blank) == (meaning, None)


def test_from_a_pipe_it_says_what_it_chose_and_writes_what_the_library_drafts(tmp_path):
    cases = log(recorded=(0.9, 0.1))
    frame, net = pd.DataFrame(cases), tmp_path / "net.yaml"
    done = run("init", "-", "--target", "ill", "--out", net, "--json", input=frame.to_csv(index=False))
    report = json.loads(done.stdout)["blank"]
    best = report["trials"][report["chosen"]]
    assert best["gain"] == pytest.approx(report["trials"]["unknown"]["brier"] - best["brier"]) and best["gain"] > 0.02
    assert report["reason"] in done.stderr and f"# Blanks are {report['chosen']!r}" in net.read_text()
    assert bits(load(net)) == bits(draft(frame, "ill", name="net")) == bits(draft(cases, "ill", name="net"))
    plain = draft(cases, "ill", blank="unknown")
    assert evaluate(net, cases, learn=True)["brier"] < evaluate(plain, cases, learn=True)["brier"] - 0.02


def test_a_name_cannot_break_out_of_the_comment(tmp_path):
    cases = [{"ill": "a", "x\nwindow: 5\u2028ess: 9": "yes"}, {"ill": "b"}]
    invoke("init", saved(tmp_path / "a.json", json.dumps(cases)), "--target", "ill", "--out", tmp_path / "net.yaml")
    assert load(tmp_path / "net.yaml").window is None


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([{"ill": "a"}], {"blank": "stat"}, "Did you mean 'state'"),
        ([{"ill": "a"}], {"bins": 1}, "from 2 to 100"),
        ([{"ill": "a"}, ["b"]], {}, "index 1"),
        ([{"ill": "a", 3: "b"}], {}, "Name each finding with text"),
    ],
)
def test_bad_arguments_are_refused(cases, options, message):
    with pytest.raises(BeliefstreamError, match=message):
        draft(cases, "ill", **options)


@pytest.mark.parametrize(("name", "least", "count"), [("dxy", 0.77, 104), ("mz10", 0.57, 811)])
def test_real_consultations_are_diagnosed_with_no_option_but_the_target(corpus, tmp_path, name, least, count):
    train, test = (corpus / "symptoms" / f"{name}.{part}.csv.gz" for part in ("train", "test"))
    invoke("init", train, "--target", "disease", "--out", net := tmp_path / "net.json")
    invoke("replay", net, train, "--out", net)
    figures = printed("evaluate", net, test, "--target", "disease")
    assert figures["cases"] == count and figures["accuracy"] >= least


def test_a_mapped_list_of_symptoms_makes_ticks_that_suggest_reads_too(tmp_path):
    records = [{"dx": case.pop("ill"), "signs": [name for name in case if case[name] == "yes"]} for case in log(100)]
    path = saved(tmp_path / "log.jsonl", "\n".join(map(json.dumps, records)))
    mapping = ["--mapping", saved(tmp_path / "m.yaml", "evidence: {ill: dx}\nlisted: {from: signs, state: present}")]
    report = printed("init", path, *mapping, "--target", "ill", "--out", net := tmp_path / "net.yaml")
    assert sorted(report["ticks"]) == list(RATES)
    assert printed("suggest", net, path, *mapping)["cases"] == 100
