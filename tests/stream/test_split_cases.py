"""Where a case is learned in two halves, a notice names the cause and the remedy."""

import json

import pytest

from beliefstream import load, simulate
from tests.support import CLINIC
from tests.support.feed import Feed
from tests.support.networks import write_events
from tests.support.processes import run


def visit(name, day=1):
    return {"id": name, "open": True, "time": f"2026-03-{day:02}T00:00:00Z", "evidence": {"fever": "high"}}


def label(name):
    return {"id": name, "evidence": {"flu": "present"}}


def kinds(feed):
    return [it.kind for it in feed.processor.status().notices]


@pytest.mark.parametrize("options", [[], ["--jobs", 2], ["--by", "member"]])
def test_more_open_cases_than_are_held_draws_a_notice_and_no_advice_to_fade(tmp_path, options):
    cases = list(enumerate(simulate(load(CLINIC), 3000, seed=0)))
    visits = [{"id": at, "open": True, "evidence": {"fever": it["fever"], "test": it["test"]}} for at, it in cases]
    labels = [{"id": at, "evidence": {"flu": it["flu"]}} for at, it in sorted(cases, key=lambda it: it[1]["flu"])]
    log = write_events(tmp_path / "log.jsonl", visits + labels)
    done = run("replay", CLINIC, log, "--max-held", 500, "--out", tmp_path / "out.yaml", "--json", *options)
    assert "Raise --max-held" in done.stderr and "drift alarm" in done.stderr and "--window" not in done.stderr
    assert "too_many_held" in [it["kind"] for it in json.loads(done.stdout)["notices"]]


@pytest.mark.parametrize("others", [0, 300], ids=["alone", "in a block"])
def test_a_piece_that_comes_after_its_case_expired_names_hold_for(others):
    feed = Feed(hold_for=86400.0)
    feed.send(visit("a"), *({"time": f"2026-03-0{day}T00:00:00Z", "evidence": {}} for day in (2, 3)))
    assert feed.counts["expired"] == 1 and "late_pieces" not in kinds(feed)
    feed.send(label("a"), *map(label, range(others)))
    (notice,) = (it for it in feed.processor.status().notices if it.kind == "late_pieces")
    assert notice.message.startswith("1 piece") and "--hold-for" in notice.message


@pytest.mark.parametrize("others", [0, 300], ids=["alone", "in a block"])
def test_a_label_before_its_visit_is_noticed(others):
    feed = Feed()
    feed.send(label(7), *map(label, range(100, 100 + others)))
    feed.send(visit("7"))
    assert "early_labels" in kinds(feed)


def test_an_id_that_opens_a_new_case_after_closing_the_last_is_no_split():
    feed = Feed(retry_window=0)
    feed.send(visit("bed"), label("bed"), visit("bed", 2), label("bed"), label("x") | {"evidence": {"flu": "perhaps"}})
    feed.send(visit("x"))
    assert kinds(feed) == []


def test_the_dead_letter_of_an_event_that_is_otherwise_unusable_keeps_its_id():
    feed = Feed()
    events = {"id": "a"}, {"id": 7, "evidence": {}, "time": "soon"}, {"id": ["no id"], "evidence": {}}, b'{"id": "cut'
    assert [(it.code, it.id) for it in feed.send(*events)] == [("malformed", it) for it in ("a", 7, None, None)]
