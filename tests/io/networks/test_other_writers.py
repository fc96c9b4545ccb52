"""Networks as pgmpy, pyAgrum, bnlearn and Weka write them by default.

The files in `written` hold made-up networks, saved by pgmpy 1.1.2, pyAgrum 3.3.1 and Weka 3.8.6.
"""

import warnings
from pathlib import Path

import pyagrum
import pytest

from beliefstream import BeliefstreamWarning, Learner, NetworkError, load
from tests.support.formats import SAMPLES, edited, posteriors, quietly, saved

WRITTEN = Path(__file__).parent / "written"


@pytest.mark.filterwarnings("error::beliefstream.BeliefstreamWarning")
@pytest.mark.parametrize("suffix", ["bif", "xml", "net", "xdsl", "uai"])
def test_pgmpys_files(suffix):
    network = load(WRITTEN / f"pgmpy.{suffix}")
    temp, site, wear = ("var_2", "var_0", "var_1") if suffix == "uai" else ("oil temp", "site", "wear")
    found = Learner(network).predict_one({wear: network[wear].states[1], site: network[site].states[0]})[temp]
    assert list(found.values()) == pytest.approx([5 / 17, 6 / 17, 6 / 17])
    if suffix not in ("xml", "uai"):  # where pgmpy itself drops the names
        assert tuple(found) == ("(0.0, 37.5]", "(37.5, 40.0]", "(40.0, inf]")
        assert network[site].states == ("coffee shop", "n/a")


@pytest.mark.parametrize("suffix", ["bif", "bifxml", "net", "xdsl", "uai"])
@pytest.mark.parametrize("seed", range(1, 4))
def test_pyagrums_files_give_its_posteriors(tmp_path, suffix, seed):
    pyagrum.initRandom(seed)
    first = "a{x|y|z}" if suffix == "bif" else "a[0,1.5,3,10]"  # it refuses to write intervals in BIF
    peer = pyagrum.fastBN(f"{first}->c[2]<-b[4];c->d[3]<-a;b->d->e[2]<-f[2];c->e")
    pyagrum.saveBN(peer, str(path := tmp_path / f"peer.{suffix}"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        network = load(path)
    assert ["first parent fastest" in str(it.message) for it in caught] == [True] * (suffix in ("xdsl", "uai"))
    for node, found in Learner(network).predict_one({"e": "1"}).items():
        expected = pyagrum.getPosterior(peer, target=node, evs={"e": 1}).tolist()
        assert list(found.values()) == pytest.approx(expected, abs=1e-5)
        assert suffix == "uai" or tuple(found) == peer.variable(node).labels()


def test_a_state_with_a_space_that_pyagrum_left_unquoted_is_explained(tmp_path):
    pyagrum.saveBN(pyagrum.fastBN("site{coffee shop|bakery}"), str(tmp_path / "peer.net"))
    with pytest.raises(NetworkError, match=r"node 'site': .*\.bifxml"):
        load(tmp_path / "peer.net")


def test_wekas_quotes_and_escapes_are_undone():
    network = load(WRITTEN / "weka.xml")
    assert network["site"].states == ("coffee shop", "it's", "50%", "a&b <c>", 'say "x"', "a\\b")
    assert (network["oil temp"].states, network["flat"].states) == (("(-inf-37.55]", "(37.55-inf)"), ("All",))


@pytest.mark.parametrize("suffix", ["bif", "dsc", "net"])
@pytest.mark.parametrize("name", ["site", "the site", "temp (C)"])
@pytest.mark.parametrize(
    "states",
    [
        ("coffee shop", "bakery"),
        ("[0,1.5]", "(1.5,3]"),
        ("(-Inf,0]", "(0, Inf]"),
        ("1,5", "2,5"),
        ("a", "a (b)"),
        ("a|b", "c;d"),
        ("http://a", "50%"),
    ],
)
def test_bnlearns_layout_with_any_names(tmp_path, suffix, name, states):
    first, second = states
    text = {
        "bif": f"""network unknown {{\n}}
variable {name} {{\n  type discrete [ 2 ] {{ {first}, {second} }};\n}}
variable result {{\n  type discrete [ 2 ] {{ pass, fail }};\n}}
probability ( {name} ) {{\n  table 0.6, 0.4;\n}}
probability ( result | {name} ) {{\n  ({first}) 0.8, 0.2;\n  ({second}) 9e-01, 1e-01;\n}}\n""",
        "dsc": f"""belief network "unknown"
node {name} {{\n  type : discrete [ 2 ] = {{ "{first}", "{second}" }};\n}}
node result {{\n  type : discrete [ 2 ] = {{ "pass", "fail" }};\n}}
probability ( {name} ) {{\n   0.6, 0.4;\n}}
probability ( result | {name} ) {{\n  (0) : 0.8, 0.2;\n  (1) : 9e-01, 1e-01;\n}}\n""",
        "net": f"""net \n{{ \n}}
node {name} \n{{\n  states = ( "{first}" "{second}" );\n}}
node result \n{{\n  states = ( "pass" "fail" );\n}}
potential ( {name} ) \n{{\n  data = ( 0.6 0.4 );\n}}
potential ( result | {name} ) \n{{\n  data = ((0.8 0.2)(9e-01 1e-01)) ;\n}}\n""",
    }[suffix]
    found = Learner(load(saved(tmp_path / f"a.{suffix}", text))).predict_one({"result": "fail"})[name]
    assert found == pytest.approx({first: 0.75, second: 0.25})


def test_uai_in_the_standard_order(tmp_path):
    assert load(SAMPLES / "ward.uai")["var_2"].mean.tolist() == load(SAMPLES / "ward.bif")["test"].mean.tolist()
    one = load(saved(tmp_path / "one.uai", "BAYES\n1\n2\n1\n1 0\n2\n0.8 0.2\n"))
    assert posteriors(one, {}) == pytest.approx({("var_0", "0"): 0.8, ("var_0", "1"): 0.2})


def test_a_uai_whose_order_is_in_doubt_is_read_in_the_standard_one_with_a_warning(tmp_path):
    text = "BAYES 2 3 3 2  1 0  2 0 1  3 .2 .3 .5  9 .1 .2 .7 .7 .1 .2 .2 .7 .1"
    with pytest.warns(BeliefstreamWarning, match="node 'var_1': .*pgmpy's would fit too"):
        assert load(saved(tmp_path / "a.uai", text))["var_1"].mean[0] == pytest.approx([0.1, 0.2, 0.7])
    with pytest.warns(BeliefstreamWarning, match="node 'var_2': read in UAI's standard order"):
        commented = load(edited(tmp_path, "ward.uai", "3 1 0 2", "3 1 0 2 # the test"))
    assert posteriors(commented, {}) == posteriors(load(SAMPLES / "ward.uai"), {})


def test_pgmpys_order_is_told_even_where_the_standard_one_nearly_fits(tmp_path):
    text = "BAYES 2 2 2 2  1 0  2 0 1  2 .5 .5  4 0.9 0.11 0.1 0.89"
    assert quietly(load, saved(tmp_path / "a.uai", text))["var_1"].mean[:, 0] == pytest.approx([0.9, 0.11])
