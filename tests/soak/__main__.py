"""What needs three brokers or is too long for CI: `make soak`."""

import argparse
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from tests.soak.random_faults import Soak

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cases", type=int, default=100_000)
parser.add_argument("--faults", type=int, default=200)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--only-faults", action="store_true", help="leave out the tests on three brokers")
arguments = parser.parse_args()

if not arguments.only_faults:
    tests = Path(__file__).with_name("on_three_brokers.py")  # named so that pytest does not find it by itself
    if status := subprocess.run([sys.executable, "-m", "pytest", tests]).returncode:
        sys.exit(status)
with tempfile.TemporaryDirectory() as folder, closing(Soak(Path(folder), arguments.seed)) as soak:
    soak.run(arguments.cases, arguments.faults)
