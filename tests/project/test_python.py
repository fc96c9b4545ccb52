"""The library as it is used from Python: dicts, frames, notebooks and the package's names."""

import ast
import re
import shutil
import subprocess
import sys
import tomllib
from functools import partial
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import joblib
import nbformat
import numpy as np
import pandas as pd
import polars as pl
import pytest
import yaml
from nbclient import NotebookClient

import beliefstream
from beliefstream import BeliefstreamError, CaseError, Learner, Network, NetworkError, evaluate, load, predict, simulate
from tests.support import CLINIC, PUMP, ROOT
from tests.support.networks import bits, child, root, wear

EXTRAS = ("pandas", "polars", "sklearn", "river", "pgmpy", "pyagrum")


def test_a_dict_is_read_as_the_file_is():
    assert bits(Network.from_dict(yaml.safe_load(CLINIC.read_text(encoding="utf-8")))) == bits(load(CLINIC))
    learner = Learner(load(PUMP, blank="informative", trust="learned"))
    learner.learn_many(simulate(load(PUMP), 50, missing=0.3, seed=1))
    spec = learner.network.to_dict()
    assert Network.from_dict(yaml.safe_load(yaml.safe_dump(spec, sort_keys=False))).to_dict() == spec
    assert bits(Network.from_dict(spec)) == bits(learner.network)


def test_a_dict_may_hold_python_and_numpy_values():
    rows = [{"given": {"on": it}, "p": {1: np.float64(p)}} for it, p in ((False, 0.25), (np.True_, 0.5))]
    nodes = [
        root("on", {True: "67±4%"}, (False, True)),
        {"name": 7, "states": np.arange(2), "parents": ("on",), "rows": rows},
    ]
    network = Network.from_dict({"nodes": nodes}, ess=24)
    assert network.states == {"on": ("false", "true"), "7": ("0", "1")}
    assert network["on"].sigma[0, 1] == 0.04 and network["7"].sigma[1, 1] == pytest.approx(0.1)


def test_a_bad_dict_gets_the_files_messages_with_no_line():
    endless = {}
    endless["nodes"] = [endless]
    for spec, message in [
        ({"nodes": [root("a", "lots")]}, "^node 'a', only row, state 'yes': 'lots' is not a probability"),
        ({"nodes": [root("a", 0.1) | {"parent": []}]}, "^node 'a': unknown key 'parent'. Did you mean 'parents'"),
        ({"nodes": [child("a", "a", 0.1, 0.2)]}, "cycle"),
        ({"nodes": [root("a", 0.1) | {"states": {"no", "yes"}}]}, "has no order"),
        ({"nodes": [root("a", {1: 0.1, "1": 0.2}, "01")]}, "the same as text"),
        (endless, "nested more than"),
        ("clinic.yaml", "open a file with load"),
    ]:
        with pytest.raises(NetworkError, match=message):
            Network.from_dict(spec)


def test_results_come_back_as_frames_with_their_index():
    frame = pd.DataFrame(simulate(load(CLINIC), 150, seed=1), index=[f"p{it // 2}" for it in range(150)])
    learner, findings = Learner(CLINIC), frame.drop(columns="flu")
    posteriors = learner.predict_many(findings, ["flu"], as_frame=True)
    assert posteriors.index.equals(frame.index) and list(posteriors) == ["flu=absent", "flu=present"]
    assert posteriors.to_numpy().tolist() == learner.predict_many(findings, ["flu"])["flu"].tolist()
    diagnosed = predict(learner, frame, ["flu"], as_frame=True)
    assert diagnosed.drop(columns="flu").equals(posteriors)
    assert (diagnosed["flu"] == "present").equals(posteriors["flu=present"] > 0.5)
    assert learner.predict_many(findings.iloc[3], ["flu"], as_frame=True).equals(posteriors[3:4])
    assert learner.predict_many(findings[["fever"]].iloc[3], as_frame=True).index.tolist() == ["p1"]
    assert learner.predict_many(pl.from_pandas(findings).lazy(), ["flu"], as_frame=True).equals(
        pl.from_pandas(posteriors)
    )
    assert predict(learner, [], ["flu"], as_frame="polars").shape == (0, 3)

    figures, table = evaluate(learner, frame, "flu"), evaluate(learner, frame, "flu", as_frame=True)
    assert table.loc["brier"].tolist()[:3] == [figures["brier"], *figures["intervals"]["brier"]]
    assert evaluate(learner, frame, "flu", as_frame="polars")["model"].to_list() == table["model"].tolist()
    for library in ("pandas", "polars"):
        assert tuple(learner.network.to_frame(library).to_numpy()[5]) == (
            "test",
            "flu=present",
            "positive",
            0.9,
            0.02,
            False,
        )
    with pytest.raises(BeliefstreamError, match="no kind of frame"):
        learner.predict_many(findings, as_frame="excel")


COUNTED = {
    "bearing wear": ["present", "present", "absent", "worn", "absent"],
    "NumCases": [3, 0, 2, 1, 1],
    "learn": [True, True, False, True, True],
}


def chance_of_wear(learner):
    return learner.network["bearing wear"].mean[0, 1]


def test_run_answers_each_row_of_a_frame_once():
    learner = Learner(wear(), "dirichlet")
    outcomes = learner.run(pd.DataFrame(COUNTED))
    assert isinstance(outcomes.pop(3), CaseError)
    assert np.exp([it.log_likelihood for it in outcomes]) == pytest.approx([3 / 10, 6 / 13, 7 / 13, 7 / 13])
    assert chance_of_wear(learner) == pytest.approx(6 / 14)


@pytest.mark.parametrize(("weights", "chance"), [(None, 6 / 14), ([2, 5, 5, 1, 4], 9 / 20)])
def test_weights_multiply_the_counts_of_a_frame_and_errors_count_its_rows(weights, chance):
    learner, rejected = Learner(wear(), "dirichlet"), []
    learner.batch_size = 2
    learner.learn_many(pd.DataFrame(COUNTED), lambda index, _: rejected.append(index), weights=weights)
    assert rejected == [3] and chance_of_wear(learner) == pytest.approx(chance)
    with pytest.raises(CaseError, match="index 0: `weight` is 'two'"):
        learner.learn_many(pd.DataFrame(COUNTED), weights=["two", 1, 1, 1, 1])
    with pytest.raises(BeliefstreamError, match="more cases than weights"):
        learner.learn_many(pd.DataFrame(COUNTED), weights=[1])


@pytest.mark.parametrize("cases", ["cases.csv", Path("cases.csv"), {"noise": "loud"}])
def test_a_files_name_or_one_case_is_not_taken_for_many(cases):
    learner, target = Learner(wear()), "bearing wear"
    calls = [learner.learn_many, learner.predict_many, partial(beliefstream.draft, target=target)]
    calls += [partial(beliefstream.fit, wear()), partial(beliefstream.evaluate, learner, target=target)]
    for call in calls:
        with pytest.raises(CaseError, match="Give a frame, or an iterable of dicts"):
            call(cases)


def test_simulate_says_how_to_get_a_network():
    with pytest.raises(BeliefstreamError, match=r"Give load\(path\)"):
        beliefstream.simulate("clinic.yaml", 1)


def test_a_lone_target_needs_no_list():
    learner = Learner(wear())
    assert list(learner.query({}, "noise").posteriors) == list(learner.predict_many([{}], "noise")) == ["noise"]


def test_a_notebook_shows_users_text_as_text():
    name, state = "<script>a&b</script>", '"><img src=x>\x07'
    learner = Learner(Network.from_dict({"name": name, "nodes": [root(name, 0.3, ("no", state)), root("b", 0.5)]}))
    learner.learn_one({name: state})
    drawing = ElementTree.fromstring(learner.network._repr_svg_())
    assert {it.tag.split("}")[1] for it in drawing.iter()} == {"svg", "title", "rect", "g", "text"}
    assert name in drawing.itertext()
    tags, text, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(learner._repr_html_())
    assert name in text and "cases learned: 1 " in "".join(text) and not tags & {"script", "img"}


def test_the_drawing_has_an_arrow_for_each_arc_and_no_box_on_another():
    drawing = ElementTree.fromstring((network := load(PUMP))._repr_svg_())
    heads = [it for it in drawing.findall("{*}path") if it.get("fill") != "none"]
    assert len(heads) == sum(len(node.parents) for node in network.nodes)
    boxes = sorted((int(it.get("x")), int(it.get("y"))) for it in drawing.findall("{*}g/{*}rect"))
    assert len(boxes) == len(network.nodes) and all(dx or dy > 36 for dx, dy in np.diff(boxes, axis=0))
    assert Network.from_dict({"nodes": [root(f"n{it}", 0.5) for it in range(301)]})._repr_svg_() is None


def test_the_example_notebook_runs_and_shows_what_it_was_saved_with(tmp_path):
    def shown(notebook):
        return [output["data"]["text/plain"].split() for cell in notebook.cells for output in cell.get("outputs", ())]

    notebook = nbformat.read(ROOT / "examples/pump.ipynb", as_version=4)
    saved = shown(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell("assert scores.learned.log_loss < 0.8 * scores.prior.log_loss"))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert shown(notebook) == saved
    kinds = {kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output["data"]}
    assert kinds == {"text/plain", "text/html", "image/svg+xml"}


def test_dir_and_type_checkers_see_every_public_name():
    tree = ast.parse(Path(beliefstream.__file__).read_text())
    imported = {
        it.name: node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for it in node.names
    }
    for name in beliefstream.__all__:
        assert name in dir(beliefstream) and getattr(beliefstream, name).__module__ == imported[name]
    assert set(beliefstream._HOMES) <= set(beliefstream.__all__)


def test_no_extra_is_loaded_and_a_missing_one_is_named_with_its_command():
    script = f"""
import importlib, sys
from beliefstream import *
assert not set({EXTRAS}) & set(sys.modules)
sys.modules.update(dict.fromkeys({EXTRAS}))
for extra in {EXTRAS}:
    try:
        if extra in {EXTRAS[:2]}:
            load({str(CLINIC)!r}).to_frame(extra)
        importlib.import_module("beliefstream.integrations." + extra)
    except ImportError as error:
        assert isinstance(error, BeliefstreamError)
        print(error)
"""
    lines = subprocess.run(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, check=True
    ).stdout.splitlines()
    assert [line.split("Run: ")[1] for line in lines] == [f"pip install 'beliefstream[{it}]'" for it in EXTRAS]
    assert set(EXTRAS) <= set(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"])


def test_a_learner_goes_on_from_joblibs_read_only_files(tmp_path):
    learner, cases = Learner(load(PUMP), window=100), list(simulate(load(PUMP), 100, missing=0.3, seed=1))
    learner.learn_many(cases)
    joblib.dump(learner, tmp_path / "learner")
    restored = joblib.load(tmp_path / "learner", mmap_mode="r")
    for it in (learner, restored):
        it.learn_many(cases)
    assert bits(restored.network) == bits(learner.network) and restored.updates == learner.updates


@pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")
@pytest.mark.parametrize("page", ["reference/library", "guides/integrations"])
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), re.DOTALL):
        exec(block, {})
    (saved,) = tmp_path.glob("*.yaml")
    assert "flu" in load(saved).index
