"""`NumCases` means the same in every format, command and call."""

import json

import pandas as pd
import pytest

from beliefstream import BeliefstreamWarning, Learner, audit, draft, evaluate, fit, load
from beliefstream.io.networks.formats import write_network
from beliefstream.service.http.posts import PostReader
from tests.drafting.test_starting import invoke
from tests.support.formats import events_in, saved
from tests.support.networks import bits, build, root
from tests.support.processes import run_json

NETWORK = build([root("flu", 0.3), root("cold", 0.5)])
FRAME = pd.DataFrame({"id": list("abcde"), "NumCases": [2.5, 3, 0, 0.125, 1], "flu": ["yes", "no", "yes", "no", "yes"]})
# The prior's 3 of 10, and the weights above.
COUNTED = (3 + 3.5) / (10 + 6.625)
WRITERS = {
    "log.csv": lambda path: FRAME.to_csv(path, index=False),
    "european.csv": lambda path: FRAME.to_csv(path, index=False, sep=";", decimal=","),
    "log.cas": lambda path: FRAME.rename(columns={"id": "IDnum"}).to_csv(path, index=False, sep="\t"),
    "log.parquet": FRAME.to_parquet,
    "log.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "log.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "log.arff": lambda path: path.write_text(
        "@relation r\n@attribute flu {no,yes}\n@data\n"
        + "".join(f"{it.flu},{{{it.NumCases}}}\n" for it in FRAME.itertuples())
    ),
}


def chance(network):
    return network["flu"].mean[0, 1]


def learned():
    (learner := Learner(NETWORK)).learn_many(FRAME)
    return learner.network


@pytest.fixture
def net(tmp_path):
    write_network(NETWORK, tmp_path / "net.yaml")
    return tmp_path / "net.yaml"


@pytest.mark.parametrize("name", WRITERS)
def test_replay_and_fit_count_by_weight_and_predict_answers_each_row_once(tmp_path, net, name):
    WRITERS[name](log := tmp_path / name)
    for command in ("replay", "fit"):
        assert invoke(command, net, log, "--out", out := tmp_path / f"{command}.yaml").exit_code == 0
        assert chance(load(out)) == pytest.approx(COUNTED)
    assert invoke("predict", net, log, "--target", "cold", "--out", out := tmp_path / "out.csv").exit_code == 0
    assert pd.read_csv(out)["line"].diff().tolist()[1:] == [1] * 4


def test_the_librarys_calls_count_by_weight():
    (learner := Learner(NETWORK)).run(FRAME)
    audited = next(it["audited_mean"] for it in audit(NETWORK, FRAME) if (it["node"], it["state"]) == ("flu", "yes"))
    found = chance(learned()), chance(learner.network), chance(fit(NETWORK, FRAME).network), audited
    assert found == pytest.approx([COUNTED] * 4)
    assert evaluate(NETWORK, FRAME, "flu")["accuracy"] == pytest.approx(3.125 / 6.625)
    assert list(draft(FRAME.assign(cough=list("xyxyx")), "flu").index) == ["flu", "cough"]


def test_fit_multiplies_weights_and_counts_rows_as_learn_many_does():
    frame = FRAME.assign(learn=[True, True, True, False, True], flu=["yes", "no", "yes", "no", "maybe"])
    rejected, learner = [], Learner(NETWORK)
    options = {"weights": [2, 0.5, 7, 7, 1], "on_reject": lambda index, _: rejected.append(index)}
    learner.learn_many(frame, **options)
    assert [chance(learner.network), chance(fit(NETWORK, frame, **options).network)] == pytest.approx([8 / 16.5] * 2)
    fit(NETWORK, frame, on_reject=options["on_reject"])
    assert rejected == [4, 4, 4]


def test_a_service_learns_the_same_from_send_and_from_a_post(tmp_path, net, start_service):
    service = start_service(net, "--state", tmp_path / "state")
    WRITERS["log.csv"](log := tmp_path / "log.csv")
    assert run_json("send", log, "--model", NETWORK.name, "--url", service.url)["sent"] == 6
    service.wait_for(NETWORK.name, learned=6)
    served = saved(tmp_path / "served.json", service.request(f"/models/{NETWORK.name}").text)
    assert bits(load(served)) == bits(learned())
    posted = PostReader(NETWORK.states).read(FRAME.to_json(orient="records").encode(), False, 100).events
    assert list(map(json.loads, posted)) == events_in(log, NETWORK)


def test_a_column_named_weight_is_not_taken_for_one_and_the_warning_says_what_to_do(tmp_path):
    with pytest.warns(BeliefstreamWarning, match="name it NumCases"):
        assert events_in(saved(tmp_path / "log.csv", "flu,Weight\nyes,70\n"), NETWORK) == [{"evidence": {"flu": "yes"}}]
