"""The layering of the package."""

import ast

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
