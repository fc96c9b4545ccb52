"""jit/ replaces nothing in Numba and starts no other program."""

import gc
import subprocess
import sys
import warnings

import numba
import numpy as np
import pytest

from beliefstream.jit import choosing
from tests.jit import numba_census
from tests.jit.sample_kernel import assert_it_runs
from tests.support import ROOT

# In a new process, so that it sees what importing jit/ does too. It looks at Numba each time that a function has been
# compiled, as a replacement might be undone afterwards.
PROGRAM = """
import sys
from numba.core import event
from tests.jit import numba_census

STARTS = ("subprocess.Popen", "os.system", "os.exec", "os.posix_spawn", "os.spawn", "os.fork")
before = numba_census.take()
sys.addaudithook(lambda name, arguments: print("started", arguments[:1]) if name in STARTS else None)

class Watcher(event.Listener):
    compiled = 0
    def on_start(self, _):
        pass
    def on_end(self, _):
        self.compiled += 1
        for name in numba_census.replaced_since(before):
            print("replaced", name)

from tests.jit.sample_kernel import assert_it_runs
with event.install_listener("numba:compile", Watcher()) as watcher:
    assert_it_runs()
assert watcher.compiled >= 2
watcher.on_end(None)
"""


@pytest.mark.parametrize("plain", ["0", "1"])
def test_compiling_replaces_nothing_in_numba_and_starts_no_program(cold, plain):
    cold.setenv(choosing.PLAIN_VARIABLE, plain)
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_census_notices_a_method_that_is_replaced_or_shadowed(monkeypatch):
    before = numba_census.take()
    monkeypatch.setattr(numba.types.BaseFunction, "get_call_type", lambda *_: None)
    monkeypatch.setattr(numba.types.Function, "get_impl_key", lambda *_: None)
    assert {name.rpartition(".")[2] for name in numba_census.replaced_since(before)} == {
        "get_call_type",
        "get_impl_key",
    }


def test_after_compiling_the_collector_runs_and_other_code_compiles_as_usual(cold):
    with warnings.catch_warnings(action="error"):
        assert_it_runs()
    assert gc.isenabled()
    assert numba.njit(lambda values: (values + 1).sum())(np.arange(3)) == 6
