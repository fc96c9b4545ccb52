"""The layering of the package, and its installation."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "pipeline" / "beliefstream"
LAYERS = [
    "jit",
    "network",
    "pearl",
    "network_files",
    "mappings",
    "case_logs",
    "inference",
    "questions",
    "learning",
    "diagnosis",
    "evaluation",
    "fitting",
    "stream",
    "drafting",
    "integrations",
    "monitoring",
    "runtime",
    "cli",
]


def names_imported_by(statement):
    if isinstance(statement, ast.ImportFrom):
        return [f"{statement.module}.{alias.name}" for alias in statement.names]
    return [alias.name for alias in statement.names] if isinstance(statement, ast.Import) else []


def test_every_package_has_a_layer_and_a_folder_of_tests():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    assert all(list((ROOT / "tests" / layer).glob("test_*.py")) for layer in LAYERS)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_toward_the_network(layer):
    above = {f"beliefstream.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    trees = [ast.parse(path.read_text()) for path in (PACKAGE / layer).rglob("*.py")]
    imported = {name for tree in trees for statement in ast.walk(tree) for name in names_imported_by(statement)}
    assert imported and not {".".join(name.split(".")[:2]) for name in imported} & above


@pytest.mark.packaging
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_the_demo_runs_when_installed_outside_the_checkout(tmp_path, source):
    def call(*command, **options):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    elif shutil.which("git") and (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    call(sys.executable, "-m", "venv", "environment")
    call(tmp_path / "environment/bin/pip", "install", "--quiet", "--no-compile", requirement)
    outside = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    assert "the mean error fell from" in call(tmp_path / "environment/bin/beliefstream", "demo", env=outside)
