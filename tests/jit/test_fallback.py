"""Where the path through Numba's internals fails, plain Numba takes over and learns the same bits."""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

from beliefstream import BeliefstreamError, BeliefstreamWarning, CaseError, Learner, jit, load, simulate
from beliefstream.jit import choosing, compiling, fallback, llvm, machine_code, sources
from tests.jit.sample_kernel import assert_it_runs
from tests.support import PUMP
from tests.support.networks import bits, build, random_evidence, random_nodes, root


def break_import(patch):
    patch.delattr(jit, "compiling")
    patch.setitem(sys.modules, compiling.__name__, None)


def break_compiling(patch):
    """It fails inside Numba, once that has been told of the callees."""
    patch.setattr(compiling, "_OPTIONS", compiling._OPTIONS | {"_withdrawn_option": True})


def break_optimizing(patch):
    patch.setattr(llvm, "binding", None)


def break_loading(patch):
    patch.setattr(llvm, "load_object", lambda code, symbol, load=llvm.load_object: load(code, "another_symbol"))


@pytest.mark.parametrize("damage", [break_import, break_compiling, break_optimizing, break_loading])
def test_a_failure_at_any_stage_gives_one_warning_and_the_right_result(cold, damage):
    damage(cold)
    with pytest.warns(BeliefstreamWarning, match=r"failed \(\w+Error: .*plain Numba") as caught:
        assert_it_runs()
        assert_it_runs(np.int32)
    assert len(caught) == 1 and "\n" not in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_plain_numba_can_be_asked_for_and_survives_damage_to_its_cache(cold, tmp_path):
    cold.setenv(choosing.PLAIN_VARIABLE, "1")
    cold.setattr(machine_code, "build", None)
    assert_it_runs()
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    choosing._obtained.clear()
    assert_it_runs()


def test_plain_numba_compiles_again_once_any_kernels_source_has_changed(cold, tmp_path):
    cold.setenv(choosing.PLAIN_VARIABLE, "1")
    for digest in ("old", "new"):
        cold.setattr(sources, "digest", lambda *_, digest=digest: digest)
        choosing._obtained.clear()
        assert_it_runs()
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.filterwarnings("error")
def test_plain_numba_uses_its_fast_options_and_can_do_without_them(cold):
    cold.setenv(choosing.PLAIN_VARIABLE, "1")
    refused = {"_withdrawn_option": True}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fallback, "_BASIC_OPTIONS", refused)
        assert_it_runs()
    cold.setattr(fallback, "_FAST_OPTIONS", refused)
    assert_it_runs(np.int32)


def test_without_numba_one_line_names_a_remedy_that_works(cold):
    break_import(cold)
    cold.setitem(sys.modules, "numba", None)
    with pytest.raises(BeliefstreamError, match=r"^Numba cannot compile the kernel fill .*NUMBA_DISABLE_JIT=1.*$"):
        assert_it_runs()
    cold.setenv("NUMBA_DISABLE_JIT", "1")
    with pytest.warns(BeliefstreamWarning, match="interpreted"):
        assert_it_runs()


def learned(seed, rule, window):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, sigma=[None, 0.002][seed % 2])
    network = build([*nodes, root("rare", 1e-150), root("rarer", 1e-160)])
    cases = [random_evidence(random, nodes) for _ in range(100)]
    cases[0] |= {"rare": "yes", "rarer": "yes"}  # needs wide numbers
    learner = Learner(network, rule, window=window)
    outcomes = [it.code if isinstance(it, CaseError) else it for it in learner.run(cases, targets=list(network.index))]
    assert bits(learner.network) != bits(network)
    return outcomes, bits(learner.network)


@pytest.mark.slow
def test_the_fallback_learns_the_same_bits(request):
    settings = [
        (seed, rule, it) for seed in range(4) for rule in ("auto", "gaussian", "dirichlet") for it in (None, 20)
    ]
    with warnings.catch_warnings(action="error", category=BeliefstreamWarning):
        assert not choosing._has_fallen_back
        expected = [learned(*it) for it in settings]
    break_compiling(request.getfixturevalue("cold"))
    with pytest.warns(BeliefstreamWarning, match="plain Numba") as caught:
        assert [learned(*it) for it in settings] == expected
    assert len(caught) == 1


def test_plain_numba_gives_the_same_bits_in_lanes(request):
    network = load(PUMP)
    cases = list(simulate(network, 1000, missing=0.5, seed=0))
    expected = Learner(network).predict_many(cases)
    request.getfixturevalue("cold").setenv(choosing.PLAIN_VARIABLE, "1")
    np.testing.assert_equal(Learner(network).predict_many(cases), expected)
    assert [function.__name__ for function, _ in choosing._obtained].count("_run_lanes") == 1


def test_with_numba_switched_off_and_a_cold_cache_a_command_learns_the_same(tmp_path):
    (log := tmp_path / "cases.jsonl").write_text('{"vibration": "#1"}\n{"vibration": "#0"}\n' * 5)

    def replay(**settings):
        line = [sys.executable, "-m", "beliefstream", "replay", PUMP, log, "--out", tmp_path / "out.json", "--json"]
        done = subprocess.run(line, env=os.environ | settings, capture_output=True, text=True, check=True)
        assert json.loads(done.stdout)["learned"] == 10
        return (tmp_path / "out.json").read_text(), done.stderr.splitlines()

    expected, usual = replay()
    found, lines = replay(NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert found == expected and len(lines) == len(usual) + 1
    assert any(line.startswith("warning: NUMBA_DISABLE_JIT is set") for line in lines)
