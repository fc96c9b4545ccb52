"""Ids, sources, runs of `send`, wrong clocks and pieces out of order."""

import itertools
import random
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beliefstream.stream.outcomes import serialize
from beliefstream.stream.processor import Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support.events import accounted
from tests.support.feed import Feed
from tests.support.networks import wear

WORN, SOUND, LOUD = {"bearing wear": "present"}, {"bearing wear": "absent"}, {"noise": "loud"}
YEAR_2206 = 180 * 365


def feed_of(**rules):
    return Feed(wear(), ("bearing wear",), **rules)


def event(identifier, evidence, day=None, **fields):
    time = {} if day is None else {"time": (datetime(2026, 3, 1, tzinfo=UTC) + timedelta(days=day)).isoformat()}
    return {"id": identifier, "evidence": evidence, **time, **fields}


def wear_of(feed):
    return feed.processor.learner.network["bearing wear"].mean[0, 1]


def kinds(feed):
    return [notice.kind for notice in feed.processor.status().notices]


def test_retries_and_pieces_match_on_source_and_id_together():
    feed = feed_of()
    results = feed.send(*(event(1, WORN, source=source) for source in ("a", "b", "a", None, {"db": "x"})))
    assert [it.source for it in results] == ["a", "b", None] and feed.counts["dropped"] == 2
    assert b"source" not in serialize(results[2])
    feed.send(event(2, WORN, open=True, source="a"), event(2, SOUND, open=True, source="b"))
    feed.restart()
    feed.send(event(2, LOUD, source="a"))
    assert feed.has_learned(WORN, WORN, WORN, WORN | LOUD) and feed.counts["held"] == 1


def test_dated_events_at_other_times_are_other_cases():
    feed = feed_of()
    feed.send(*(event("P1", SOUND, day, dated=True) for day in (0, 31, 31, 59)), event("P1", WORN, 90, dated=True))
    assert (feed.counts["learned"], feed.counts["dropped"]) == (4, 1) and wear_of(feed) == pytest.approx(4 / 14)
    assert kinds(feed) == []


@pytest.mark.parametrize(
    ("events", "is_noticed"),
    [
        ([event("P1", SOUND, day) for day in (0, 31, 59)], True),
        ([event("P1", it) for it in (SOUND, SOUND, SOUND, WORN)], True),
        ([event(number // 2, SOUND, number / 86400) for number in range(40)], False),
    ],
)
def test_drops_that_look_like_reused_ids_are_noticed_and_true_retries_are_not(events, is_noticed):
    feed = feed_of()
    feed.send(*events)
    assert feed.counts["dropped"] and kinds(feed) == ["reused_ids"] * is_noticed


def test_a_finding_beside_the_evidence_is_noticed_once():
    feed = feed_of()
    feed.send(*[{"Bearing Wear": "present", "operator": "x", "evidence": LOUD}] * 3)
    (notice,) = feed.processor.status().notices
    assert (notice.kind, notice.nodes) == ("misplaced_findings", ("bearing wear",))


def test_a_run_that_is_sent_again_counts_once_whatever_the_retry_window():
    rows = [{"evidence": WORN if n % 3 else 7, "sent_as": ["run", n]} for n in range(30)]
    whole, broken = feed_of(retry_window=2), feed_of(retry_window=2)
    whole.send(*rows)
    broken.send(*rows[:20])
    broken.restart()
    broken.send(*rows)
    assert broken.counts == whole.counts | {"dropped": 20} and wear_of(broken) == wear_of(whole)
    assert broken.outcomes({"evidence": WORN, "sent_as": ["another", 0]}) == ["learned"]


def test_a_rejected_event_moves_no_clock():
    feed = feed_of()
    bad = [event(None, {"noise": "zz"}, day) for day in (20, 40, 60, YEAR_2206)]
    feed.send(event(1, LOUD, 0, open=True), *bad, event(1, WORN, 0.1))
    assert feed.has_learned(LOUD | WORN) and (feed.counts["rejected"], feed.counts["expired"]) == (4, 0)


@pytest.mark.parametrize("wrong_day", [31, 365, YEAR_2206, -56 * 365])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_no_single_time_expires_a_case_or_keeps_later_ones_from_expiring(wrong_day, place):
    feed, events = feed_of(), [event(1, LOUD, 0, open=True), event(2, LOUD, 0, open=True)]
    events.insert(place, event(None, SOUND, wrong_day))
    feed.send(*events, event(None, SOUND, 0.1), event(None, SOUND, 0.2), event(1, WORN, 1))
    assert (feed.counts["expired"], feed.counts["held"]) == (0, 1)
    feed.send(event(None, SOUND, 20), event(None, SOUND, 32))
    assert (feed.counts["expired"], feed.counts["held"]) == (1, 0)


def test_after_a_quiet_spell_old_cases_expire_and_a_new_one_gets_its_whole_span():
    feed = feed_of()
    feed.send(event("old", LOUD, 0, open=True), event("new", LOUD, 100, open=True))
    assert [it.id for it in feed.send(event(None, SOUND, 101)) if it.outcome == "expired"] == ["old"]
    assert feed.outcomes(event(None, SOUND, 129), event(None, SOUND, 131)) == ["learned", "learned", "expired"]


def test_a_stuck_device_and_a_backfill_leave_a_busy_streams_clock_alone():
    feed = feed_of()
    feed.send(*(event(None, SOUND, n / 1000) for n in range(500)), event(1, LOUD, 0.5, open=True))
    feed.send(*[event(None, SOUND, YEAR_2206)] * 5, *(event(None, SOUND, n - 400) for n in range(300)))
    assert feed.outcomes(event(1, WORN, 1)) == ["learned"] and feed.counts["expired"] == 0


def test_a_snapshot_whose_clock_is_in_2206_recovers():
    feed = feed_of()
    feed.send(event(1, LOUD, YEAR_2206, open=True))
    fields = Snapshot.from_bytes(feed.snapshot()).model_dump_json(exclude={"clock_votes"})
    feed.processor = Processor(feed.spec, Snapshot.from_bytes(fields.replace('"version":2', '"version":1').encode()))
    feed.send(event(2, LOUD, 0, open=True), event(None, SOUND, 20))
    assert feed.counts["held"] == 2
    feed.send(event(None, SOUND, 31))
    assert (feed.counts["expired"], feed.counts["held"]) == (2, 0)


def test_a_case_held_in_a_version_1_snapshot_is_closed_from_any_source():
    feed = feed_of()
    feed.send(event(1, LOUD, open=True))
    feed.processor = Processor(feed.spec, Snapshot.from_bytes(feed.snapshot().replace(b'"version":2', b'"version":1')))
    feed.restart()
    feed.send(event(1, WORN, source="ward"))
    assert feed.has_learned(LOUD | WORN)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_among_timed_pieces_the_newest_wins_in_any_order(order):
    pieces, feed = [event(1, it, hour / 24, open=True) for hour, it in enumerate((WORN, SOUND, WORN))], feed_of()
    for number in order:
        feed.send(pieces[number])
        feed.restart()
    feed.send(event(1, LOUD | SOUND, 1.5 / 24))
    assert feed.has_learned(WORN | LOUD) and wear_of(feed) == pytest.approx(4 / 11)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([1, 4, 40]))
def test_batches_and_restarts_change_nothing_when_clocks_are_wild(seed, largest):
    chance, day, events = random.Random(seed), 0.0, []
    for _ in range(80):
        day += chance.choice([0, 0.5, 1, 3, 12])
        stamp = chance.choice([day] * 6 + [None, day - 8, day - 40, day + 15, YEAR_2206])
        fields = {
            "open": chance.random() < 0.2,
            "source": chance.choice([None, "a"]),
            "weight": chance.choice([None, 1.5]),
        }
        events.append(event(chance.randrange(25), chance.choice([WORN, SOUND, LOUD, {"noise": "zz"}]), stamp, **fields))
    whole, cut, outcomes = feed_of(hold_for=10 * 86400), feed_of(hold_for=10 * 86400), []
    expected = whole.send(*events)
    while (start := cut.processor.position) < len(events):
        outcomes += cut.send(*events[start : start + chance.randint(1, largest)])
        if chance.random() < 0.05:
            cut.restart()
    assert list(map(serialize, outcomes)) == list(map(serialize, expected))
    assert cut.snapshot() == whole.snapshot() and accounted(whole.counts) == len(events)
