"""Each public name has a docstring that names its parameters, and the examples in docstrings run."""

import doctest
import inspect
import re
from importlib import import_module

import pytest

import beliefstream
from tests.support import ROOT

SOURCE = ROOT / "pipeline"
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(SOURCE).with_suffix("").parts)
    for path in SOURCE.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


def public_names():
    for name in beliefstream.__all__:
        yield name, (value := getattr(beliefstream, name))
        if isinstance(value, type):
            for member, attribute in vars(value).items():
                if not member.startswith("_") and isinstance(attribute, property | staticmethod | type(public_names)):
                    yield f"{name}.{member}", getattr(value, member)


@pytest.mark.parametrize("value", [pytest.param(value, id=name) for name, value in public_names()])
def test_a_public_name_is_documented_with_its_parameters(value):
    words = re.findall(r"\w+", value.__doc__ or "")
    assert words
    is_error = isinstance(value, type) and issubclass(value, Exception)
    if callable(value) and not is_error:
        assert set(inspect.signature(value).parameters) - {"self"} <= set(words)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, monkeypatch):
    monkeypatch.chdir(ROOT)
    failed, tried = doctest.testmod(import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert tried and not failed
