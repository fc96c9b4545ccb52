"""Kernels as machine code: what it computes, and how it is kept."""

import copy
import os
import subprocess
import sys

import numpy as np
import pytest

from beliefstream import CaseError, Learner, jit, load, simulate
from tests.support import PUMP
from tests.support.networks import bits, build, random_evidence, random_nodes, root

# The smallest kernel, so that compiling it afresh is quick.
PROGRAM = f"""
import sys
from beliefstream import jit
from beliefstream.io.networks.formats import read_network
from beliefstream.learning.rules.feasibility import sigma_of_every_state
network = read_network({str(PUMP)!r})
interpreted = sigma_of_every_state(network)
jit._interpreter_budget = 0
assert (sigma_of_every_state(network) == interpreted).all()
print("compiled" if "numba" in sys.modules else "loaded")
"""


def start(cache):
    line, settings = [sys.executable, "-c", PROGRAM], os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(line, env=settings, capture_output=True, text=True, check=True).stdout.strip()


def test_code_is_compiled_once_and_again_if_its_file_is_damaged(tmp_path):
    assert [start(tmp_path), start(tmp_path)] == ["compiled", "loaded"]
    (file,) = (tmp_path / "beliefstream").iterdir()
    file.write_bytes(file.read_bytes()[:500] + bytes(500) + file.read_bytes()[1000:])
    assert [start(tmp_path), start(tmp_path)] == ["compiled", "loaded"]


def test_kernels_run_with_nowhere_to_keep_them(tmp_path):
    (tmp_path / "file").touch()
    assert start(tmp_path / "file") == "compiled"


def test_the_command_line_starts_without_importing_numpy():
    modules = subprocess.check_output([sys.executable, "-c", "import sys, beliefstream.cli; print(*sys.modules)"])
    assert b"typer" in modules.split() and b"numpy" not in modules.split()


def test_a_process_learns_without_importing_numba():
    program = f"import sys, beliefstream as b; b.Learner(b.load({str(PUMP)!r})).learn_one({{}}); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "numpy" in modules and "numba" not in modules


@pytest.mark.parametrize("window", [None, 20])
@pytest.mark.parametrize("rule", ["auto", "gaussian", "dirichlet"])
@pytest.mark.parametrize("seed", range(3))
def test_the_interpreter_which_checks_every_index_learns_the_same(monkeypatch, seed, rule, window):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, sigma=[None, 0.002][seed % 2])
    network = build([*nodes, root("rare", 1e-150), root("rarer", 1e-160)])
    cases = [random_evidence(random, nodes) for _ in range(15)]
    cases[0] |= {"rare": "yes", "rarer": "yes"}  # needs wide numbers

    def learned():
        learner = Learner(network, rule, window=window)
        outcomes = learner.run(cases, targets=list(network.index))
        return [it.code if isinstance(it, CaseError) else it for it in outcomes], bits(learner.network)

    def interpreted(self, *rest):
        with np.errstate(all="ignore"):
            return self._entry.function(*self.first, *rest) or 0

    compiled = learned()
    monkeypatch.setattr(jit.Bound, "__call__", interpreted)
    assert learned() == compiled and compiled[1] != bits(network)


def test_a_copy_of_a_learner_learns_into_its_own_arrays():
    network = load(PUMP)
    cases, original = list(simulate(network, 200, missing=0.3, seed=0)), Learner(network)
    original.learn_many(cases[:100])
    halfway, twin = bits(original.network), copy.deepcopy(original)
    twin.learn_many(cases[100:])
    assert bits(original.network) == halfway
    original.learn_many(cases[100:])
    assert bits(original.network) == bits(twin.network) != halfway


def test_an_array_with_gaps_is_refused_and_not_misread():
    with pytest.raises(TypeError, match="cannot take"):
        jit.Bound(None, np.zeros((4, 4))[:, 0])
