"""Events as they really arrive: retries, pieces, garbage, and orders to roll back."""

import json
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import Learner, explain, load
from beliefstream.stream.edits import EditedNetworkError
from beliefstream.stream.events import Command, Event
from beliefstream.stream.outcomes import DeadLetter, serialize
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot, SnapshotError
from tests.support import CLINIC
from tests.support.events import accounted, bad_event, messy_stream
from tests.support.feed import Feed
from tests.support.networks import bits, build, child, root
from tests.support.outcomes import each

HIGH, POSITIVE, FLU = {"fever": "high"}, {"test": "positive"}, {"flu": "present"}


def case(id, evidence, day=None, **flags):
    return {"id": id, "evidence": evidence, "time": day and f"2026-03-{day:02}T00:00:00Z", **flags}


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 50]), st.sampled_from([None, None, 0.3]))
def test_batch_sizes_and_restarts_change_nothing(seed, largest, max_conflict):
    rules = {"retry_window": 20, "hold_for": 40.0, "max_held": 4, "max_conflict": max_conflict}
    events, chance = list(messy_stream(load(CLINIC), 150, seed)), random.Random(seed)
    whole, cut = Feed(**rules), Feed(**rules)
    expected, outcomes = whole.send(*events), []
    while (start := cut.processor.position) < len(events):
        outcomes += cut.send(*events[start : start + chance.randint(1, largest)])
        if chance.random() < 0.1:
            cut.restart()
    assert cut.snapshot() == whole.snapshot()
    assert list(map(serialize, outcomes)) == list(map(serialize, expected))
    assert accounted(whole.counts) == len(events)


def test_positions_that_were_seen_are_skipped():
    feed, payload = Feed(), json.dumps({"evidence": HIGH}).encode()
    for positions in ([0, 1, 5], [1, 5, 6]):
        feed.processor.process([Event(position, payload) for position in positions])
    assert feed.has_learned(*[HIGH] * 4)


def test_an_event_moved_twice_from_another_partition_counts_once():
    feed, payload = Feed(), json.dumps({"evidence": HIGH}).encode()
    feed.processor.process([Event(0, payload, (2, 7)), Event(1, payload, (2, 9))])
    feed.restart()
    feed.processor.process([Event(2, payload, (2, 7)), Event(3, payload, (2, 9)), Event(4, payload, (3, 0))])
    assert feed.has_learned(*[HIGH] * 3)


def test_a_retry_is_dropped_whatever_its_time_or_the_order_of_its_findings():
    feed = Feed()
    assert (
        feed.outcomes(case("a", HIGH | FLU, 1), case("a", FLU | HIGH, 2), case("a", HIGH), case("b", HIGH))
        == ["learned"] * 3
    )
    assert feed.counts["dropped"] == 1 and feed.has_learned(HIGH | FLU, HIGH, HIGH)


@pytest.mark.parametrize("id", [None, ""])
def test_events_with_no_id_are_never_dropped(id):
    assert Feed().outcomes(*[case(id, HIGH)] * 3) == ["learned"] * 3


@pytest.mark.parametrize(("between", "dropped"), [(4, 1), (5, 0)])
def test_the_retry_window_has_its_stated_size(between, dropped):
    feed = Feed(retry_window=5)
    feed.send(case("a", HIGH), *[case(None, HIGH)] * between)
    feed.restart()
    feed.send(case("a", HIGH))
    assert feed.counts["dropped"] == dropped


def test_a_rejected_event_may_be_sent_again():
    assert Feed().outcomes(*[case("a", {"scan": "dark"})] * 2) == ["unknown_node"] * 2


def test_pieces_are_diagnosed_at_once_and_learned_once_with_later_values_winning():
    feed = Feed()
    first, second = feed.send(case("a", HIGH | {"test": "negative"}, open=True), case("a", POSITIVE, open=True))
    assert (first.outcome, feed.counts["held"]) == ("held", 1) and feed.has_learned()
    assert json.loads(serialize(second))["posteriors"]["flu"] == pytest.approx(
        Learner(load(CLINIC)).predict_one(HIGH | POSITIVE)["flu"]
    )
    feed.restart()
    assert feed.outcomes(case("a", FLU), case("a", FLU), case("a", POSITIVE, open=True)) == ["learned"]
    assert feed.has_learned(HIGH | POSITIVE | FLU)
    assert [feed.counts[name] for name in ("learned", "held", "merged", "dropped")] == [1, 0, 2, 2]


def test_a_null_in_a_later_piece_takes_a_finding_back():
    feed = Feed()
    feed.send(case(1, HIGH | POSITIVE, open=True), case("1", {"test": None}))
    assert feed.has_learned(HIGH)


def test_a_piece_that_is_rejected_leaves_its_case_held():
    feed = Feed(build([root("flu", 0.3), child("test", "flu", 0, 0.9)]))
    pieces = [
        case("a", {"test": "yes"}, open=True),
        case("a", {"flu": "no"}),
        case("a", {"flu": "ys"}),
        case("a", {"flu": "yes"}),
    ]
    assert feed.outcomes(*pieces) == ["held", "impossible", "unknown_state", "learned"]
    assert feed.has_learned({"test": "yes", "flu": "yes"})


def test_a_case_never_closed_is_learned_after_its_span_of_event_time():
    feed = Feed(hold_for=5 * 86400)
    assert feed.outcomes(case("a", HIGH, 1, open=True), case(None, FLU, 6), case(None, FLU)) == [
        "held",
        "learned",
        "learned",
    ]
    feed.restart()
    _, expired = feed.send(case(None, POSITIVE, 7))
    assert (expired.id, expired.outcome, expired.position) == ("a", "expired", 3)
    assert feed.has_learned(FLU, FLU, POSITIVE, HIGH)


def test_a_late_closing_piece_still_closes_its_own_case():
    feed = Feed(hold_for=86400)
    feed.send(case("a", HIGH, 1, open=True), case("a", FLU, 20))
    assert feed.has_learned(HIGH | FLU)


def test_the_oldest_open_case_is_learned_at_the_cap():
    feed = Feed(max_held=2)
    feed.send(
        case("a", HIGH, open=True), case("b", FLU, open=True), case("a", POSITIVE, open=True), case("c", FLU, open=True)
    )
    assert feed.has_learned(HIGH | POSITIVE) and (feed.counts["held"], feed.counts["expired"]) == (2, 1)


def test_a_diagnosis_changes_nothing_and_sees_the_held_findings():
    feed = Feed()
    _, *answers = feed.send(case("a", HIGH, open=True), *[case("a", POSITIVE, learn=False)] * 2)
    assert [it.outcome for it in answers] == ["diagnosed"] * 2
    assert answers[0].log_likelihood == pytest.approx(Learner(load(CLINIC)).query(HIGH | POSITIVE).log_likelihood)
    feed.processor.close_held()
    assert feed.has_learned(HIGH)


@pytest.mark.parametrize(
    ("event", "code", "reason"),
    [
        (b"", "malformed", "empty"),
        (b"null", "malformed", "no `evidence`"),
        (b'{"evidence": null}', "malformed", "no `evidence`"),
        (b'{"evidence": {"flu": "\xe9"}}', "malformed", "byte 23 of the event is not valid UTF-8"),
        (b'{"evidence": {"flu": {"present": NaN}}}', "malformed", "NaN"),
        (b'{"evidence": {"flu": {"present": -1}}}', "bad_finding", "zero or above"),
        (b'{"evidence": {}, "time": "yesterday"}', "malformed", "`time` is 'yesterday'"),
        (b'{"evidence": {}, "id": [1]}', "malformed", "`id` is [1]"),
        (b'{"evidence": {}, "learn": "no"}', "malformed", "true or false"),
        (b'{"evidence": {}, "open": true}', "malformed", "no `id`"),
        (b'{"evidence": {}, "x": ' + b"[" * 16 + b"]" * 16 + b"}", "malformed", "nested more than 16"),
        (b"[" * 100_000, "malformed", "not valid JSON"),
        (b" " * 600_000, "too_large", "512 KiB"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_bad_event_becomes_a_dead_letter_with_its_reason(event, code, reason):
    (letter,) = Feed().send(event)
    assert (letter.code, letter.truncated) == (code, code == "too_large") and reason in letter.reason


def test_generated_bad_events_change_nothing():
    feed, chance = Feed(), random.Random(0)
    outcomes = feed.send(*(bad_event(chance, "flu", "present") for _ in range(3000)))
    assert {type(it) for it in outcomes} == {DeadLetter} and len(list(map(serialize, outcomes))) == 3000
    assert feed.has_learned()


def test_a_rollback_undoes_cases_keeps_held_ones_and_lets_the_undone_be_sent_again():
    feed = Feed()
    feed.send(case("a", HIGH))
    past = feed.snapshot()
    feed.send(case("b", POSITIVE), case("c", FLU), case("d", HIGH, open=True))
    assert feed.outcomes(Command(past), case("a", HIGH), case("c", FLU), case("d", FLU)) == ["learned"] * 2
    assert feed.has_learned(HIGH, FLU, HIGH | FLU)
    assert (feed.counts["learned"], feed.counts["undone"], accounted(feed.counts)) == (3, 2, 7)


def test_a_rollback_that_does_not_fit_is_a_dead_letter():
    feed, other = Feed(), Feed(load(CLINIC, ess=99))
    damaged = json.dumps(json.loads(feed.snapshot()) | {"mean": ""}).encode()
    assert feed.outcomes(Command(b"{"), Command(damaged), Command(other.snapshot())) == ["bad_rollback"] * 3
    assert feed.has_learned()


def test_an_edited_network_is_refused_by_name_or_keeps_its_unchanged_families():
    nodes = {name: child(name, "flu", 0.1, 0.8) for name in ("same", "reworded", "renumbered", "rewired", "gone")}
    feed = Feed(build([root("flu", 0.3), root("age", 0.5), child("below", "age", 0.2, 0.3), *nodes.values()]))
    feed.send(case(None, dict.fromkeys(feed.spec.prior.index, "yes")))
    learned = feed.processor.learner.network
    edited = build(
        [
            nodes["same"],
            child("reworded", "flu", "10%", "80%") | {"description": "new words"},
            child("renumbered", "flu", 0.1, 0.7),
            child("rewired", "age", 0.1, 0.8),
            root("flu", 0.3),
            root("age", {"no": 0.5}, ["yes", "no"]),
            child("below", "age", 0.2, 0.3),
            root("new", 0.5),
        ]
    )
    with pytest.raises(EditedNetworkError, match="--accept-edits") as caught:
        feed.restart(prior=edited)
    assert (
        "'gone' was removed; 'renumbered' has another prior; 'rewired' has changed its parents; 'age' has changed its "
        "states; 'below' has a parent whose states changed; 'new' is new."
    ) in str(caught.value)

    feed.restart(prior=edited, accept_edits=True)
    kept = {"same", "reworded", "flu"}
    expected = replace(edited, nodes=tuple(learned[it.name] if it.name in kept else it for it in edited.nodes))
    assert bits(feed.processor.learner.network) == bits(expected) != bits(edited)


def test_a_snapshot_from_a_later_release_is_refused():
    with pytest.raises(SnapshotError, match=r"version 99.*Upgrade"):
        Snapshot.from_bytes(json.dumps(json.loads(Feed().snapshot()) | {"version": 99}).encode())


def test_an_event_gets_the_explanation_it_asks_for_from_before_it_is_learned():
    feed = Feed()
    _, explained, plain, unknown = feed.send(
        case("a", HIGH, open=True), case("a", POSITIVE, explain="flu"), case("b", HIGH), case("c", HIGH, explain="flo")
    )
    assert json.loads(serialize(explained))["explanation"] == explain(Learner(load(CLINIC)), HIGH | POSITIVE, "flu")
    assert b"explanation" not in serialize(plain) and "Did you mean 'flu'" in unknown.reason
    assert feed.has_learned(HIGH | POSITIVE, HIGH)


def test_an_impossible_cases_dead_letter_names_the_findings_that_contradict():
    feed = Feed(build([root("flu", 0.3), child("test", "flu", 0, 0.9), child("ache", "flu", 0.2, 0.6)]))
    (letter,) = feed.send(case("a", {"ache": "yes", "flu": "no", "test": "yes"}))
    assert (letter.code, letter.contradiction["nodes"], letter.contradiction["minimal"]) == (
        "impossible",
        ["flu", "test"],
        True,
    )
    assert "lies in the findings on 'flu', 'test'" in letter.reason


def test_a_conflicting_case_is_set_aside_until_it_is_reviewed():
    feed, odd = Feed(max_conflict=1.0), FLU | {"test": "negative", "fever": "absent"}
    assert feed.outcomes(case("a", FLU | HIGH), case("b", odd), case("c", odd, learn=False)) == [
        "learned",
        "conflict",
        "diagnosed",
    ]
    assert feed.has_learned(FLU | HIGH)
    assert feed.outcomes(case("b", odd, reviewed=True)) == ["learned"] and feed.has_learned(FLU | HIGH, odd)


def test_names_stay_text_in_a_result():
    states = ["%s", '"],[%b', "é\\"]
    processor = Processor(ModelSpec(build([root("100%", {"%s": 0.5, "é\\": 0.25}, states)]), targets=("100%", "100%")))
    (result,) = each(processor.process([Event(0, b'{"evidence": {}}')]))
    assert json.loads(serialize(result))["posteriors"] == {"100%": dict(zip(states, [0.5, 0.25, 0.25], strict=True))}
