"""The order in which the records of mapped topics go on."""

import heapq

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream.service.kafka.merging import MOST_WAITING, Entry, Merger, Piece

WAIT, HOUR = 5.0, 3_600_000


def visit(case, stamp):
    return Entry(f"visit {case}", stamp, Piece(case, is_open=True))


def label(case, stamp):
    return Entry(f"label {case}", stamp, Piece(case, is_open=False, is_label=True))


def test_no_record_goes_on_while_an_unread_partition_may_hold_an_earlier_one():
    merger = Merger(WAIT)
    merger.add("labels", [label(1, 5), label(2, 9)], 0)
    assert merger.ready({"visits"}, 0) == []
    merger.add("visits", [visit(1, 1), visit(2, 7)], 0)
    assert merger.ready({"visits"}, 0) == ["visit 1", "label 1", "visit 2"]
    assert merger.ready(set(), 0) == ["label 2"]


@given(st.lists(st.lists(st.integers(0, 9)).map(sorted), max_size=4))
def test_sound_timestamps_are_merged_as_by_taking_the_least_head_each_time(partitions):
    merger = Merger(WAIT)
    items = [[(stamp, place, at) for at, stamp in enumerate(stamps)] for place, stamps in enumerate(partitions)]
    for half in (slice(2), slice(2, None)):
        for place, records in enumerate(items):
            merger.add(place, [Entry(it, it[0]) for it in records[half]], 0)
    assert merger.ready((), 0) == list(heapq.merge(*items))


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99), st.integers(0, 2), st.integers(3, 4))))
def test_whatever_the_timestamps_each_label_follows_its_visit_and_each_partition_keeps_its_order(cases):
    merger, written = Merger(WAIT), {place: [] for place in range(5)}
    for case, (opened, closed, visits, labels) in enumerate(cases):
        written[visits].append(visit(case, opened * HOUR))
        written[labels].append(label(case, closed * HOUR))
    for place, entries in written.items():
        merger.add(place, entries, 0)
    order = {item: at for at, item in enumerate(merger.ready((), 0))}
    assert len(order) == 2 * len(cases)
    assert all(order[f"visit {case}"] < order[f"label {case}"] for case in range(len(cases)))
    for entries in written.values():
        assert entries == sorted(entries, key=lambda it: order[it.item])


@pytest.mark.parametrize("wrong", [-1000 * HOUR, 1000 * HOUR])
@pytest.mark.parametrize("topic", [visit, label])
@pytest.mark.parametrize("at", [0, 9, 10, 55])
def test_one_wrong_timestamp_in_a_long_backlog_keeps_few_cases_open(wrong, topic, at):
    written = {kind: [kind(case, case * HOUR + (kind is label)) for case in range(100)] for kind in (visit, label)}
    written[topic][at].stamp += wrong
    merger, open_now, most_open = Merger(WAIT), set(), 0
    while any(written.values()) or merger.waiting(visit) or merger.waiting(label):
        for kind, entries in written.items():
            if merger.waiting(kind) < 10:
                merger.add(kind, entries[:10], 0)
                del entries[:10]
        for kind, case in map(str.split, merger.ready([it for it in written if written[it]], 0)):
            open_now.add(case) if kind == "visit" else open_now.remove(case)
            most_open = max(most_open, len(open_now))
    assert not open_now and most_open <= 20


def test_a_label_waits_a_little_for_its_visit_and_lets_the_next_seconds_pass():
    merger = Merger(WAIT)
    merger.add("labels", [label(1, 0), label(2, 0)], 100)
    merger.add("visits", [visit(3, 4000), visit(4, 6000), visit(5, 6000)], 100)
    assert merger.ready((), 104) == ["visit 3"] and merger.has_waiting_label
    merger.add("new partition", [visit(1, 60_000)], 104)
    assert merger.ready((), 104) == ["visit 1", "label 1"]
    assert merger.ready((), 105) == ["label 2", "visit 4", "visit 5"] and not merger.has_waiting_label


def test_a_label_with_no_visit_neither_stops_a_backlog_nor_lets_its_visits_run_ahead():
    merger, order = Merger(WAIT), []
    merger.add("labels", [label("lost", 0), *(label(case, 1000 * case + 1) for case in range(0, 30_000, 20))], 0)
    for start in range(0, 30_000, MOST_WAITING):
        merger.add("visits", [visit(case, 1000 * case) for case in range(start, start + MOST_WAITING)], 0)
        order += merger.ready({"visits"}, 0)
    place = {item: at for at, item in enumerate(order)}
    assert max(place[f"label {case}"] - place[f"visit {case}"] for case in range(0, 30_000, 20)) < 10


def test_labels_that_have_no_visits_do_not_slow_a_backlog_and_a_wait_of_0_is_none():
    merger, eager = Merger(WAIT), Merger(0)
    merger.add("labels", [label(case, case) for case in range(2 * MOST_WAITING)], 0)
    eager.add("labels", [label(1, 0)], 0)
    assert len(merger.ready((), 0)) > MOST_WAITING and eager.ready((), 0) == ["label 1"]


def test_a_label_under_an_id_that_was_seen_leaves_the_next_visit_alone():
    merger = Merger(WAIT)
    merger.add("visits", [visit("bed", 1), visit("bed", 3)], 0)
    merger.add("labels", [label("bed", 2), label("bed", 4)], 0)
    assert merger.ready((), 0) == ["visit bed", "label bed"] * 2
