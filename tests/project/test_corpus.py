"""Real files of other tools and other people."""

import csv
import json
import math

import numpy as np
import pyagrum
import pytest
from typer.testing import CliRunner

from beliefstream import Learner, MemoryLimitError, NetworkError, load, simulate
from beliefstream.cli import app
from beliefstream.io.networks.formats import write_network
from tests.support.formats import posteriors
from tests.support.networks import with_prior

pytestmark = pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")

REFUSED = {
    "problema_2.xdsl": "temporal nodes 'Meteo'",
    "problema_2-unrolled.xdsl": "decision nodes 'Comando'",
    "Pinball.xdsl": "utility node 'TotalRevenue'",
    "ship-intention-equations.xdsl": "equation nodes 'intention_safe_distance'",
    "test-ici-reading.pgmx": "Tuning node 'I'",
    "optifox-tuning.pgmx": "Tuning nodes",
    "DAN-dating.pgmx": "decision nodes 'Ask",
    "ID-decide-test.pgmx": "decision nodes 'Therapy'",
    "ID-one-chance-sa.pgmx": "utility node 'U'",
    "CostOfTesting.dne": "decision nodes 'Test'",
}


def sizes(corpus, folder):
    with (corpus / "MANIFEST.tsv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["file"].startswith(folder)]
    return {corpus / row["file"]: int(row["size"].split()[0]) for row in rows}


def command(*arguments):
    return json.loads(CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False).stdout)


@pytest.mark.parametrize("folder", ["bif", "xdsl", "pgmx", "net", "dne", "xmlbif"])
def test_each_network_loads_or_is_refused_with_its_reason(corpus, folder):
    expected = sizes(corpus, f"networks/{folder}/")
    assert expected
    for path, nodes in expected.items():
        if path.name in REFUSED:
            with pytest.raises(NetworkError, match=f"not supported: .*{REFUSED[path.name]}"):
                load(path)
            continue
        network = load(path)
        assert len(network.nodes) == nodes
        try:
            learner = Learner(network)
        except MemoryLimitError:
            assert path.name in ("munin1.bif.gz", "link.bif.gz", "BN-nasonet.pgmx")
        else:
            assert -math.inf < learner.learn_one(next(simulate(network, 1, missing=0.1, seed=1))) <= 0


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("xdsl/CancerOR2.xdsl", "xdsl/CancerOR2_CPT.xdsl"),
        ("xmlbif/dog-problem-0.3.xml", "xmlbif/javabayes-dog-problem.xml"),
        ("xmlbif/dog-problem-0.3.xml", "bif/javabayes-dog-problem.bif"),
        ("bif/child.bif.gz", "net/bnlearn-child.net"),
    ],
)
def test_twins_agree(corpus, first, second):
    one, other = load(corpus / "networks" / first), load(corpus / "networks" / second)
    assert any(node.gate for node in one.nodes) == first.startswith("xdsl")
    twin = {name: name if name in other.index else name.replace("-", "_") for name in one.index}
    for case in simulate(one, 30, missing=0.6, seed=1):
        expected = {(twin[node], state): p for (node, state), p in posteriors(one, case).items()}
        assert posteriors(other, {twin[node]: it for node, it in case.items()}) == pytest.approx(expected, abs=1e-9)


def test_a_graded_gate_agrees_with_its_table(corpus):
    gate, table = (load(corpus / f"networks/xdsl/aries-SensoryEnjoyment-{it}.xdsl") for it in ("noisymax", "cpt"))
    node = table["SensoryEnjoyment"]
    for given, row in zip(table.conditions(node), node.mean, strict=True):
        # The twin has other names for the grades, and lists the highest first.
        assert list(Learner(gate).predict_one(given)[node.name].values()) == pytest.approx(row[::-1], abs=1e-12)


@pytest.mark.parametrize("suffix", [None, "xdsl", "pgmx"])
def test_catarnet_gives_the_posteriors_that_its_authors_expect(corpus, tmp_path, suffix):
    network = load(corpus / "networks/pgmx/BN-catarnet.pgmx")
    if suffix:
        write_network(network, tmp_path / f"out.{suffix}")
        network = load(tmp_path / f"out.{suffix}")
    assert (len(network.nodes), sum(node.gate is not None for node in network.nodes)) == (65, 34)
    findings = {"ganancia_av": "g3", "deslu_global_pre": "ojo contral"}
    for evidence, node, expected in [
        ({}, "ganancia_av", [0.0010, 0.0053, 0.0095, 0.3974, 0.4059, 0.1435, 0.0374]),
        ({}, "deslu_global_post", [0.7735, 0.0344, 0.0202, 0.1071, 0.0647]),
        (findings, "ganancia_deslu", [0.0009, 0.7776, 0.2215]),
        (findings, "ruptura_caps_post", [0.8508, 0.1492]),
    ]:
        assert list(Learner(network).predict_one(evidence)[node].values()) == pytest.approx(expected, abs=1e-4)


def test_catarnet_learns_from_simulated_cases(corpus):
    truth = load(corpus / "networks/pgmx/BN-catarnet.pgmx")
    held_out = list(simulate(truth, 500, missing=0.2, seed=2))

    def loss(network):
        return -np.mean([it.log_likelihood for it in Learner(network).run(held_out, learn=False)])

    def blurred(node):
        return 0.6 * node.mean + 0.4 * (node.mean > 0) / (node.mean > 0).sum(axis=1, keepdims=True)

    learner = Learner(prior := with_prior(truth, blurred, 10))
    assert learner.learn_many(simulate(truth, 3000, missing=0.2, seed=1)).learned == 3000
    assert loss(learner.network) - loss(truth) < (loss(prior) - loss(truth)) / 10


@pytest.mark.parametrize("suffix", ["bif", "net"])
@pytest.mark.parametrize(
    "name", ["bif/child.bif.gz", "xdsl/CancerMAX.xdsl", "xdsl/engine-zh.xdsl", "pgmx/BN-asia.pgmx"]
)
def test_pyagrum_agrees_on_exported_networks(corpus, tmp_path, name, suffix):
    network = load(corpus / "networks" / name)
    write_network(network, tmp_path / f"out.{suffix}")
    engine = pyagrum.LazyPropagation(pyagrum.loadBN(str(tmp_path / f"out.{suffix}")))
    theirs = [p for node in range(len(network.nodes)) for p in engine.posterior(node).tolist()]
    assert theirs == pytest.approx(list(posteriors(network, {}).values()), abs=1e-6)


def test_each_case_file_replays(corpus, tmp_path):
    own = {
        "asia10K.csv": "networks/pgmx/BN-asia.pgmx",
        "alarm500.csv": "networks/pgmx/BN-alarm.pgmx",
        "CancerMAX_2k.txt": "networks/xdsl/CancerMAX.xdsl",
        "CancerOR2_10k.txt": "networks/xdsl/CancerOR2.xdsl",
        "cases.csv": "soybean/network.bif",
    }
    headerless = {"breast-cancer.csv": 9, "horse-colic.csv": 27}
    for path, rows in (sizes(corpus, "cases/") | sizes(corpus, "soybean/cases")).items():
        net, names = corpus / own.get(path.name, tmp_path / "start.yaml"), []
        if path.name in headerless:
            assert "no header" in str(CliRunner().invoke(app, ["init", str(path), "--target", "class"]).exception)
            names = ["--columns", "".join(f"c{n}," for n in range(headerless[path.name])) + "class"]
        if path.name not in own:
            command("init", path, "--target", "class", "--out", net, *names)
        printed = command("replay", net, path, "--out", tmp_path / "out.json", *names)
        assert (path.name, printed["learned"], printed["rejected"]) == (path.name, rows, 0)


def test_genies_strengths_fit_the_cases_that_it_sampled(corpus):
    printed = command("score", corpus / "networks/xdsl/CancerMAX.xdsl", corpus / "cases/with-network/CancerMAX_2k.txt")
    network = load(corpus / "networks/xdsl/CancerMAX.xdsl")
    with (corpus / "cases/with-network/CancerMAX_2k.txt").open() as file:
        causes = [{it: row[it] for it in network["LungCancer"].parents} for row in csv.DictReader(file, delimiter=" ")]
    of_causes = sum(it.log_likelihood for it in Learner(network).run(causes, learn=False))
    assert -2000 * printed["mean_log_loss"] - of_causes == pytest.approx(-1614, abs=1)
