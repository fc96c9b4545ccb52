"""Reading the networks of GeNIe, OpenMarkov, Hugin, Netica, XMLBIF and DSC."""

import gzip
import math
import re

import numpy as np
import pytest

from beliefstream import BeliefstreamError, BeliefstreamWarning, ImpossibleCaseError, Learner, NetworkError, load
from beliefstream.io.networks import formats
from tests.support.formats import SAMPLES, WARD, by_name, edited, posteriors, saved, understood
from tests.support.networks import bits, build, noisy_or, root

FILES = ["ward.xdsl", "ward.pgmx", "ward.net", "ward.dne", "ward.xml", "ward-javabayes.xml", "ward.bif", "ward.dsc"]


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_same_rows_and_keeps_its_gates(name):
    network = load(SAMPLES / name)
    nodes = {"flu", "age", "test"} | ({"fever"} if name.endswith(("xdsl", "pgmx")) else set())
    found, expected = ({key: p for key, p in by_name(it).items() if key[0] in nodes} for it in (network, load(WARD)))
    assert network.name == "ward" and found == pytest.approx(expected)


@pytest.mark.parametrize("name", [*FILES, "ward.uai"])
def test_the_format_is_told_without_its_extension_and_however_it_was_saved(tmp_path, name):
    text = (SAMPLES / name).read_text(encoding="utf-8").replace("\n", "\r\n")
    again = load(saved(tmp_path / "ward.txt.gz", gzip.compress(text.encode("utf-16"))))
    assert bits(again) == bits(load(SAMPLES / name))


def test_deterministic_nodes_follow_the_files_order_of_their_parents_states():
    assert posteriors(load(SAMPLES / "ward.xdsl"), {"fever": "high"})["isolate", "stay"] == 1
    assert load(SAMPLES / "ward.dne")["isolate"].mean.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("name", ["ward.net", "ward.dne"])
def test_experience_becomes_sigma_and_a_row_without_it_takes_ess(name):
    network = load(SAMPLES / name, ess=3)
    assert network["flu"].sigma.max() == pytest.approx(0.03)
    p = network["test"].mean[:, 1]
    assert p * (1 - p) / network["test"].sigma.max(axis=1) ** 2 - 1 == pytest.approx([10, 20, 3, 15, 3, 8])


def test_uncertain_values_become_sigma():
    network = load(SAMPLES / "ward.pgmx")
    assert network["flu"].sigma[0] == pytest.approx([0, 0.03])
    assert network["age"].sigma[0] == pytest.approx([0, 0.12 / math.sqrt(12), 0.12 / math.sqrt(24)])


@pytest.mark.parametrize("name", ["ward.pgmx", "ward.net", "ward.dne"])
def test_intervals_come_along(name):
    assert load(SAMPLES / name)["age"].traits.intervals == load(WARD)["age"].traits.intervals


def test_netica_levels_and_titles_name_states_also_after_saving(tmp_path):
    Learner(load(SAMPLES / "ward.dne")).save(tmp_path / "ward.yaml")
    network = load(tmp_path / "ward.yaml")
    found = [understood(network, {"flu": value})["flu"] for value in ("4", 2, "grippé", "#0")]
    assert found == ["yes", "no", "yes", "no"]


def test_a_dne_with_no_probabilities_starts_uniform(tmp_path):
    text = re.sub(r"(?s)probs =.*?;", "", (SAMPLES / "ward.dne").read_text(encoding="utf-8"))
    with pytest.warns(BeliefstreamWarning, match="'flu', 'age', 'test'.*start uniform"):
        network = load(saved(tmp_path / "ward.dne", text))
    assert (network["test"].mean == 0.5).all() and network["test"].sigma.any(axis=1).all()


def test_a_hugin_class_with_proportions_loads_with_a_warning(tmp_path):
    text = 'class c { inputs = (); node a { states = ("x" "y"); } potential (a) { data = (1 3); } } % class c'
    with pytest.warns(BeliefstreamWarning, match="node 'a': some rows do not sum to 1"):
        assert load(saved(tmp_path / "c.net", text))["a"].mean.tolist() == [[0.25, 0.75]]


def test_a_legacy_code_page_is_read_as_declared_or_with_a_warning(tmp_path):
    text = (SAMPLES / "ward.xdsl").read_text(encoding="utf-8").replace("UTF-8", "GB2312").replace("mild", "轻")
    assert load(saved(tmp_path / "a.xdsl", text.encode("gb2312")))["fever"].states[1] == "轻"
    legacy = saved(tmp_path / "a.net", (SAMPLES / "ward.net").read_text(encoding="utf-8").encode("cp1252"))
    with pytest.warns(BeliefstreamWarning, match="Windows-1252"):
        assert load(legacy)["test"].traits.description == "Dépistage"


@pytest.mark.parametrize("suffix", ["yaml", "json"])
def test_our_own_file_in_a_legacy_code_page_is_read_with_a_warning(tmp_path, suffix):
    text = '{"nodes": [{"name": "toux", "states": ["non", "sévère"], "rows": [{"p": {"sévère": 0.25}}]}]}'
    with pytest.warns(BeliefstreamWarning, match="Windows-1252"):
        network = load(saved(tmp_path / f"a.{suffix}", text.encode("cp1252")))
    assert posteriors(network, {})["toux", "sévère"] == 0.25
    with pytest.raises(BeliefstreamError, match="line 1 is not valid UTF-8"):
        load(saved(tmp_path / f"a.{suffix}", text.encode().replace(b"toux", b"to\xffux")))


@pytest.mark.parametrize("suffix", ["dsc", "uai"])
def test_yaml_that_an_earlier_release_wrote_under_another_formats_name_still_opens(tmp_path, suffix):
    assert bits(load(saved(tmp_path / f"a.{suffix}", formats.network_writer("a.yaml")(load(WARD))))) == bits(load(WARD))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("ward.xdsl", "deterministic", "decision", "decision node 'isolate'"),
        ("ward.xdsl", "deterministic", "utility", "utility node 'isolate'"),
        ("ward.xdsl", "deterministic", "equation", "equation node 'isolate'"),
        ("ward.xdsl", 'cpt id="flu"', 'cpt id="flu" dynamic="plate"', "temporal node 'flu'"),
        ("ward.xdsl", "1 0 2 0 1", "1 0 2 2 1", "line 14: node 'fever': the strengths of 'age'"),
        ("ward.xdsl", "0.5 0.3 0.2", "0.5 0.5", "line 5: node 'age': the table has 2 values. Expected 3"),
        ("ward.xdsl", "</nodes>", "", "line 27: not valid XML: mismatched tag"),
        ("ward.pgmx", "OR / MAX", "Tuning", "Tuning node 'fever'"),
        ("ward.pgmx", 'discretized" role="chance"', 'discretized" role="decision"', "decision node 'age'"),
        ("ward.pgmx", 'type="discretized"', 'timeSlice="1"', "temporal node 'age'"),
        ("ward.pgmx", "9.9 89.1", "9.9", "line 25: node 'flu': found Beta '9.9'"),
        ("ward.net", "node test", "utility test", "utility node 'test'"),
        ("ward.net", "node test", "discrete decision test", "decision node 'test'"),
        ("ward.net", "discrete node", "continuous node", "continuous node 'age'"),
        ("ward.net", "data = (0.9 0.1)", "model_data = (Distribution (1, 2))", "equation node 'flu'"),
        ("ward.net", "(-1 8)", "", "line 12: node 'test': the experience has 4 values. Expected 6"),
        ("ward.dne", "NATURE; discrete = FALSE", "DECISION; discrete = FALSE", "decision node 'age'"),
        ("ward.dne", "functable = (home, #1)", 'equation = "isolate (test) = test"', "equation node 'isolate'"),
        ("ward.dne", "parents = (test);", "parents = (test); delays = ((1));", "temporal node 'isolate'"),
        ("ward.dne", "node isolate", "nod isolate", "line 33: found 'nod isolate'"),
        ("ward.dne", "numcases = 99;", "numcases = 99", "line 13: not valid Netica DNET"),
        ("ward.xml", '"nature"><NAME>age', '"decision"><NAME>age', "decision node 'age'"),
        ("ward.dsc", "(2, 1)", "(3, 1)", "line 19: node 'test': the row starts with '3, 1'"),
        ("ward.dsc", "(2, 1)", "(2, 1, 0)", "line 19: node 'test': the row starts with '2, 1, 0'"),
        ("ward.dsc", "(2, 1)", "(1, 1)", "this row is given twice"),
        ("ward.dsc", "[ 3 ]", "[ 4 ]", "line 5: node 'age': the type is 'discrete[4]'"),
        ("ward.dsc", "default :", "function : max;", "only full tables are read"),
        ("ward.dsc", "node flu", "node ", "line 12: unknown variable 'flu'"),
        ("ward.uai", "BAYES", "MARKOV", "Markov network"),
        ("ward.uai", "3 1 0 2", "3 1 0 3", "line 7: not valid UAI: found '3'. Expected the index of a variable"),
        ("ward.uai", "\n12\n", "\n10\n", "Expected the size of the table of 'var_2': 12"),
        ("ward.uai", "0.1 0.9\n", "0.1", "found the end of the file. Expected more probabilities of 'var_2'"),
        ("ward.uai", "0.1 0.9\n", "0.1 0.9 1", "Expected the end of the file"),
        ("ward.uai", "0.2 0.8", "0.2 0.6", "'var_2', row given var_1=1, var_0=1: the probabilities sum to 0.8"),
        ("ward.uai", "2 3 2", "2 99999999999 2", "line 3: not valid UAI"),
        ("ward.xml", "BIF", "html", "no .xdsl, .pgmx or XMLBIF"),
    ],
)
def test_an_unsupported_node_or_a_mistake_is_named(tmp_path, name, old, new, message):
    with pytest.raises(NetworkError, match=re.escape(message)):
        load(edited(tmp_path, name, old, new))


def test_entities_are_neither_expanded_nor_read(tmp_path):
    outside = saved(tmp_path / "outside.dtd", '<!ENTITY e "from outside">').as_uri()
    for doctype in (
        '[<!ENTITY a "x"><!ENTITY e "&a;&a;">]',
        f'[<!ENTITY e SYSTEM "{outside}">]',
        f'SYSTEM "{outside}"',
    ):
        text = f"<!DOCTYPE BIF {doctype}><BIF><NETWORK><NAME>&e;</NAME></NETWORK></BIF>"
        with pytest.raises(NetworkError, match=r"line 1: .*(entity|entities)"):
            load(saved(tmp_path / "net.xml", text))


def test_input_past_a_limit_is_refused(tmp_path, monkeypatch):
    with pytest.raises(NetworkError, match="100 levels"):
        load(saved(tmp_path / "deep.xdsl", "<a>" * 10_000))
    with pytest.raises(NetworkError, match="20 deep"):
        load(saved(tmp_path / "deep.dne", "a {" * 10_000))
    causes = "".join(f"node u{i} {{ states = (a, b); probs = (.5, .5); }};" for i in range(40))
    text = f"bnet n {{ {causes} node x {{ states = (a, b); parents = ({', '.join(f'u{i}' for i in range(40))}); }}; }};"
    with pytest.raises(NetworkError, match="would fill over"):
        load(saved(tmp_path / "wide.dne", text))
    monkeypatch.setattr(formats, "MAX_FILE_SIZE", 2**20)
    with pytest.raises(BeliefstreamError, match="limit of 1 MiB"):
        load(saved(tmp_path / "big.xdsl.gz", gzip.compress(b" " * 2**22)))


def test_a_floor_lets_zeros_learn():
    case = {"fever": "high", "isolate": "home"}
    with pytest.raises(ImpossibleCaseError):
        Learner(load(SAMPLES / "ward.xdsl")).learn_one(case)
    learner = Learner(load(SAMPLES / "ward.xdsl", floor=0.01))
    learner.learn_many([case] * 30)
    assert learner.predict_one({"fever": "high"})["isolate"]["home"] == pytest.approx((0.1 + 30) / (10 + 30))


def test_a_floor_keeps_a_rows_experience_and_spares_frozen_nodes_and_absent_causes(tmp_path):
    nodes = [root("x", {"b": "20/40", "c": 0}, "abc"), root("u", 0) | {"frozen": True}, noisy_or("y", {"u": 1})]
    formats.write_network(build(nodes), path := tmp_path / "net.json")
    network = load(path, floor=0.1)
    mean = np.array([0.45, 0.45, 0.1])
    assert network["x"].mean[0] == pytest.approx(mean)
    assert network["x"].sigma[0, 1:] == pytest.approx(np.sqrt(mean * (1 - mean) / 41)[1:])
    assert network["u"].mean.tolist() == [[1, 0]]
    assert network["y"].mean[:, 1] == pytest.approx([0, 0.9, 0.1])
    with pytest.raises(NetworkError, match="the floor is 2"):
        load(path, floor=2)
