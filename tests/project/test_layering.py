"""The layering of the package. Every import counts, also one inside a function or under TYPE_CHECKING."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "pipeline" / "beliefstream"
#: Each may import only those before it. A package that is not named belongs to the layer of its parent.
LAYERS = [
    "common",
    "jit",
    "network",
    "cases",
    "io.networks",
    "io.mappings",
    "io.logs",
    "inference",
    "learning.rules",
    "learning.prior",
    "learning.fleet",
    "learning",
    "evaluation",
    "model",
    "diagnosis",
    "fitting",
    "stream",
    "drafting",
    "integrations",
    "monitoring",
    "replay",
    "service",
    "service.http",
    "service.embedded",
    "service.kafka",
    "client",
    "cli",
]
#: The library's public names, which the commands use as any program would.
TOP = ""


def imports_in(package):
    """For each module, the modules of the package that it imports. Names are relative to the package."""
    paths = {".".join(it.relative_to(package).with_suffix("").parts): it for it in package.rglob("*.py")}
    paths = {name.removesuffix("__init__").rstrip("."): path for name, path in paths.items()}

    def imported_by(statement):
        if isinstance(statement, ast.ImportFrom):
            assert not statement.level, "imports are absolute"
            names = [f"{statement.module}.{alias.name}" for alias in statement.names]
        else:
            names = [alias.name for alias in statement.names] if isinstance(statement, ast.Import) else []
        for name in names:
            top, _, inner = name.partition(".")
            if top == package.name and inner != "__version__":
                yield inner if inner in paths else inner.rpartition(".")[0]

    return {
        name: {it for statement in ast.walk(ast.parse(path.read_text())) for it in imported_by(statement)} - {name}
        for name, path in paths.items()
    }


def circle_in(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return set(error.args[1])
    return None


def layer_of(module):
    return max((it for it in LAYERS if f"{module}.".startswith(f"{it}.")), key=len, default=TOP)


IMPORTS = imports_in(PACKAGE)


def test_the_root_holds_only_the_entry_points_and_all_else_has_a_layer():
    assert {it for it in IMPORTS if layer_of(it) == TOP} == {TOP, "__main__", "io"}


def test_every_package_has_a_folder_of_tests():
    packages = {it.partition(".")[0] for it in LAYERS}
    assert {it for it in packages if not list((ROOT / "tests" / it).rglob("test_*.py"))} == set()


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_those_below_it(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    pairs = [(module, it) for module, imported in IMPORTS.items() if layer_of(module) == layer for it in imported]
    assert pairs and [(module, it) for module, it in pairs if layer_of(it) not in allowed] == []


def test_no_modules_import_each_other_in_a_circle():
    assert circle_in(IMPORTS) is None


def test_a_circle_is_seen_through_a_function_and_through_type_checking(tmp_path):
    (tmp_path / "pkg" / "inner").mkdir(parents=True)
    (tmp_path / "pkg" / "a.py").write_text("def late():\n    from pkg.inner import b\n")
    (tmp_path / "pkg" / "inner" / "b.py").write_text("if TYPE_CHECKING:\n    from pkg.a import late\n")
    assert circle_in(imports_in(tmp_path / "pkg")) == {"a", "inner.b"}
