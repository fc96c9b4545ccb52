"""Stored code goes out of date with any source that it depends on, and with no other."""

import ast
from pathlib import Path

import pytest

import beliefstream
from beliefstream.jit import sources
from beliefstream.jit.arguments import flatten
from beliefstream.learning.kernel import run_cases
from beliefstream.learning.prior.trust import FamilyWorth
from tests.jit.sample_kernel import fill

PACKAGE = Path(beliefstream.__file__).parent


@pytest.fixture
def changes_with(monkeypatch):
    """Tells whether a kernel's digest changes when a line is added to a file of the package."""
    read = sources._read

    def changes(path, kernel, kinds=()):
        before = sources.digest(kernel.function, kinds)
        with monkeypatch.context() as patch:
            patch.setattr(sources, "_read", lambda it: read(it) + "\nX = 1" * (it == PACKAGE / path))
            return sources.digest(kernel.function, kinds) != before

    return changes


@pytest.mark.parametrize(
    "path",
    [
        "learning/kernel.py",
        "learning/rules/fading.py",  # a callee, in a nested package
        "inference/plan.py",  # constants, and no kernel
        "network/rows.py",  # a constant that only a callee imports
        "jit/compiling.py",
    ],
)
def test_the_digest_changes_with_what_the_kernel_depends_on(changes_with, path):
    assert changes_with(path, run_cases)


def test_the_digest_changes_with_the_module_of_a_named_tuple_that_is_passed(changes_with):
    kinds, _ = flatten([FamilyWorth(0, 0.0, 0.0, False)])
    assert changes_with("learning/prior/trust.py", fill, kinds)


def test_the_digest_ignores_a_module_that_the_kernel_cannot_reach(changes_with):
    assert not changes_with("learning/runner.py", run_cases)


def test_the_patterns_find_every_import_that_the_parser_finds():
    for path in PACKAGE.rglob("*.py"):
        modules = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                modules += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
            elif isinstance(node, ast.Import):
                modules += [alias.name for alias in node.names]
        stems = {PACKAGE.parent / module.replace(".", "/") for module in modules}
        files = {file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.exists()}
        assert files <= set(sources._imported_by(path)), path
