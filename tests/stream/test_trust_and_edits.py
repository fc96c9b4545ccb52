import json
from dataclasses import replace

import pytest

from beliefstream import BeliefstreamError, load
from beliefstream.common.options import Rule, Trust
from beliefstream.io.networks.native import to_document
from beliefstream.stream.events import Command, Event
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot, SnapshotError
from tests.learning.test_experience import CASES, NODES, added_state, assert_same, edited, other_numbers
from tests.learning.test_trust import learned
from tests.support import PUMP, TRUE_PUMP
from tests.support.events import messy_stream
from tests.support.networks import bits, build, root
from tests.support.outcomes import each


def fed(spec, cases, snapshot=None):
    processor = Processor(spec, snapshot)
    payloads = (json.dumps({"evidence": case}).encode() for case in cases)
    processor.process(Event(*it) for it in enumerate(payloads, processor.position))
    return processor


def stored(processor):
    return Snapshot.from_bytes(processor.snapshot().to_bytes())


def as_released(snapshot):
    fields = json.loads(snapshot.to_bytes())
    kept = {key: it for key, it in fields.items() if key not in ("trust", "prior", "held_prior", "weight_learned")}
    return Snapshot.from_bytes(json.dumps(kept | {"version": 1}).encode())


@pytest.mark.parametrize("trust", Trust)
@pytest.mark.parametrize("rule", [Rule.AUTO, Rule.DIRICHLET])
@pytest.mark.parametrize("window", [None, 50])
def test_restarts_batches_and_questions_change_no_bit(trust, rule, window):
    prior = replace(load(PUMP, ess=200, trust=trust), window=window)
    events = [Event(*it) for it in enumerate(messy_stream(load(TRUE_PUMP), 120, seed=1))]
    spec = ModelSpec(prior, rule, prior.targets[:1])
    whole, unscored, restarted = Processor(spec), Processor(ModelSpec(prior, rule)), Processor(spec)
    whole.process(events)
    unscored.process(events)
    for start, stop in [(0, 0), (0, 3), (3, 13), (13, 70), (70, 120)]:
        restarted.process(events[start:stop])
        restarted = Processor(spec, stored(restarted))
    assert restarted.snapshot().to_bytes() == whole.snapshot().to_bytes()
    assert to_document(stored(restarted).network()) == to_document(unscored.learner.network)


def test_a_rollback_restores_what_the_prior_was_worth():
    spec = ModelSpec(build(NODES, ess=500, trust="learned"))
    processor = fed(spec, CASES[:30])
    past = processor.snapshot()
    processor = fed(spec, [{"b": "yes"}] * 200, past)
    assert each(processor.process([Event(processor.position, Command(past.to_bytes()))])) == []
    resumed = fed(spec, CASES[30:], stored(processor))
    assert to_document(resumed.learner.network) == to_document(fed(spec, CASES).learner.network)


@pytest.mark.parametrize("age", [lambda it: it, as_released])
def test_a_wrong_prior_is_noticed_and_turning_trust_on_is_no_edit(age):
    prior, cases = build([root("a", 0.2), root("b", 0.5)], ess=2000), [{"a": it, "b": it} for it in ("yes", "no")] * 500
    assert not fed(ModelSpec(prior), cases[:10]).status().notices
    processor = fed(ModelSpec(prior), cases)
    (notice,) = processor.status().notices
    assert (notice.kind, notice.nodes) == ("wrong_prior", ("a",))
    assert "--trust learned" in notice.message

    trusting = Processor(ModelSpec(replace(prior, trust=Trust.LEARNED)), age(stored(processor)))
    assert trusting.learner.network["a"].mean[0, 1] == pytest.approx(0.5, abs=0.02)
    assert [it.is_wrong for it in trusting.status().worth] == [True, False]
    assert (trusting.counts.learned, trusting.status().notices) == (1000, ())
    off_again = Processor(ModelSpec(prior), stored(trusting))
    assert off_again.learner.network["a"].mean[0, 1] == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("trust", Trust)
@pytest.mark.parametrize("change", [other_numbers, added_state])
def test_a_service_keeps_its_cases_over_an_edit(trust, change):
    old, new = build(NODES, trust=trust), edited(change, trust=trust)
    past = stored(fed(ModelSpec(old), CASES[:50]))
    kept = fed(ModelSpec(new, keep_cases=True), CASES[50:90], past)  # trust is reviewed at 90
    assert_same(kept.learner.network, learned(new, CASES[:90]).network, 1e-7)
    assert kept.edit_notes == {}
    assert bits(Processor(ModelSpec(new), stored(kept)).learner.network) == bits(kept.learner.network)
    started_again = Processor(ModelSpec(new, accept_edits=True), past).learner.network
    assert started_again["a"].mean == pytest.approx(new["a"].mean)


def test_a_released_snapshot_needs_one_start_with_its_own_prior_first():
    old, new = ModelSpec(build(NODES)), ModelSpec(edited(other_numbers), keep_cases=True)
    past = as_released(stored(fed(old, CASES)))
    with pytest.raises(BeliefstreamError, match=r"did not store the prior.*'a', 'd'.*Start once with the original"):
        Processor(new, past)
    assert_same(Processor(new, stored(Processor(old, past))).learner.network, learned(new.prior, CASES).network)


@pytest.mark.parametrize("damage", [{"prior": b"junk"}, {"held_prior": b"\xff" * 8}, {"prior": b"x\x01\x03\0\0\0\0\1"}])
def test_a_damaged_record_of_the_prior_is_refused(damage):
    spec = ModelSpec(build(NODES, trust="learned"))
    with pytest.raises(SnapshotError, match="damaged"):
        Processor(spec, fed(spec, CASES).snapshot().model_copy(update=damage))
