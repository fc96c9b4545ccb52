"""`pytest --quick`: a test is left out at the moment when it would start another process, so none needs a mark."""

import subprocess
import traceback
from pathlib import Path

import pytest

from tests.support import ROOT

REASON = "it needs another process, and the run is --quick"
is_on = False


def leave_out_processes():
    """Libraries and the product may still start programs of their own, such as the linker."""
    global is_on
    is_on, start = True, subprocess.Popen.__init__

    def guarded(self, *arguments, **options):
        callers = (Path(it.filename) for it in reversed(traceback.extract_stack()[:-1]))
        caller = next(path for path in callers if path.name != "subprocess.py")
        if caller.is_relative_to(ROOT / "tests") or caller.is_relative_to(ROOT / "tools"):
            pytest.skip(REASON)
        start(self, *arguments, **options)

    subprocess.Popen.__init__ = guarded
