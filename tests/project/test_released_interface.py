"""A program written against a release keeps working. Adding to the interface passes, and all else fails.

Each interface.yaml in tests/frozen was listed from its release, and is never regenerated.
"""

import inspect

import pytest
import yaml
from typer.testing import CliRunner

import beliefstream
from beliefstream import Learner, load
from beliefstream.cli import app
from beliefstream.learning.engine import Updates
from beliefstream.monitoring import metrics
from tests.support import CLINIC
from tests.support.interface import CASE, FROZEN, NETWORK, breaks
from tests.support.interface.library import library
from tests.support.interface.parts import LISTERS

RELEASES = {it.parent.name: yaml.safe_load(it.read_text(encoding="utf-8")) for it in FROZEN.glob("*/interface.yaml")}


def broken(part, releases=RELEASES):
    """What has changed in one part of the interface, against each of the releases that had it."""
    listings = [RELEASES[name][part] for name in releases if part in RELEASES[name]]
    live = library(listings) if part == "library" else LISTERS[part]()
    return list(dict.fromkeys(found for listing in listings for found in breaks(listing, live)))


@pytest.mark.parametrize("part", sorted({part for release in RELEASES.values() for part in release}))
def test_what_was_released_is_still_there(part):
    found = broken(part)
    assert not found, "\n".join(found)


def test_both_releases_are_listed():
    assert {"version-1", "release-6c0a20b"} <= set(RELEASES)


def test_what_a_program_sets_on_a_learner_takes_effect():
    learner, batches = Learner(load(NETWORK)), []
    learner.batch_size, learner.learned = 2, 10
    learner.on_kernel_start = lambda: batches.append(learner.learned)
    learner.learn_many([CASE] * 5)
    assert batches[:3] == [10, 12, 14]


def test_a_node_still_has_its_effective_prior_under_the_old_name():
    learner = Learner(CLINIC, trust="learned")
    learner.learn_one({"flu": "present"})
    node = learner.network["flu"]
    assert node.held_prior is node.effective_prior is not None


def test_on_kernel_start_is_called_once_for_each_batch():
    learner, batches = Learner(load(NETWORK)), []
    learner.on_kernel_start = lambda: batches.append(learner.learned)
    learner.learn_many([CASE] * 5)
    assert batches == [0]


def change_command(monkeypatch, name, change):
    """Typer builds a command's parser from the signature of its function."""
    (function,) = (it.callback for it in app.registered_commands if it.callback.__name__ == name)
    signature = inspect.signature(function)
    changed = signature.replace(parameters=change(list(signature.parameters.values())))
    monkeypatch.setattr(function, "__signature__", changed, raising=False)


def test_taking_a_flag_away_fails(monkeypatch):
    change_command(monkeypatch, "simulate", lambda parameters: [it for it in parameters if it.name != "seed"])
    assert "No such option" in CliRunner().invoke(app, ["simulate", str(NETWORK), "--seed", "1"]).output
    assert broken("commands") == ["simulate > --seed: is gone"]


def test_swapping_a_commands_arguments_fails(monkeypatch):
    first = ("context", "cases")
    change_command(monkeypatch, "score", lambda parameters: sorted(parameters, key=lambda it: it.name not in first))
    assert broken("commands") == [
        "score > NET > position: was 0, and is 1",
        "score > CASES > position: was 1, and is 0",
    ]


def test_taking_a_metric_away_fails(monkeypatch):
    monkeypatch.delitem(metrics._GAUGES, "sigma_max")
    assert broken("embedded service") == ["metrics > beliefstream_sigma_max: is gone"]


@pytest.mark.slow
def test_renaming_a_printed_field_fails(monkeypatch):
    monkeypatch.setattr(Updates, "_asdict", lambda it: {"paper": it.plain, "skewed": it.skewed, "skipped": it.skipped})
    assert "replay net.yaml cases.jsonl --target flu --out learned.yaml > updates > plain: is gone" in broken("json")


def test_taking_a_public_name_away_fails(monkeypatch):
    monkeypatch.setattr(beliefstream, "__all__", [name for name in beliefstream.__all__ if name != "simulate"])
    assert broken("library") == ["names > simulate: is gone"]


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (lambda self, cases: None, ["targets: is gone"]),
        (lambda self, cases, nodes=None: None, ["targets: is gone"]),
        (lambda self, cases, targets: None, ["targets > default: is gone", "targets: is now required"]),
        (lambda self, cases, targets=(): None, ["targets > default: was None, and is ()"]),
        (lambda self, cases, *, targets=None: None, ["targets > position: is gone"]),
        (lambda self, cases, /, targets=None: None, ["cases > keyword: is gone"]),
        (lambda self, cases, new=0, targets=None: None, ["targets > position: was 1, and is 2"]),
        (lambda self, cases, targets=None, *, new: None, ["new: is new and required"]),
        (lambda self, cases, targets=None, new=0: None, []),
        (lambda self, cases=(), targets=None: None, []),
    ],
)
def test_an_argument_may_be_added_but_not_taken_away_or_changed(monkeypatch, method, expected):
    monkeypatch.setattr(Learner, "predict_many", method)
    found = broken("library", ["version-1"])
    assert found == [f"members > Learner > predict_many > arguments > {it}" for it in expected]


def test_a_member_may_be_served_by_getattr_but_not_taken_away(monkeypatch):
    save = Learner.save
    monkeypatch.delattr(Learner, "save")
    assert broken("library") == ["members > Learner > save: is gone"]

    otherwise = getattr(Learner, "__getattr__", object.__getattribute__)

    def serve(self, name):
        return save.__get__(self) if name == "save" else otherwise(self, name)

    monkeypatch.setattr(Learner, "__getattr__", serve, raising=False)
    assert broken("library") == []


def test_a_set_may_grow_but_not_shrink():
    assert breaks({"routes": ["GET /a", "GET /b"]}, {"routes": ["GET /c", "GET /b"]}) == ["routes: GET /a is gone"]
