"""Builds the learning side of a processor, afresh or from a snapshot."""

from collections.abc import Sequence

from beliefstream.model.learner import Learner
from beliefstream.network.blanks import unfolded
from beliefstream.stream import edits, fleets
from beliefstream.stream.learn import Teacher
from beliefstream.stream.partition_stats import (
    StatsExchange,
    check_can_share,
    with_shares_as_own,
    without_shares,
)
from beliefstream.stream.snapshot import Family, Snapshot, layout_of
from beliefstream.stream.spec import ModelSpec


def resumed(
    spec: ModelSpec, families: Sequence[Family], past: Snapshot | None
) -> tuple[Teacher, StatsExchange, dict[str, str]]:
    """With `keep_cases`, the notes say for each edited node what of its cases could not be kept."""
    check_can_share(spec)
    layout = layout_of(families)
    notes = dict[str, str]()
    if past is None:
        teacher = Teacher(spec, Learner(spec.prior, spec.rule, memory_limit=spec.memory_limit), {})
    else:
        if past.heard and layout_of(past.nodes) != layout:
            past = without_shares(past) if spec.is_shared else with_shares_as_own(past)
        network, notes = edits.resume(spec, families, past)
        learner = Learner(
            network,
            spec.rule,
            memory_limit=spec.memory_limit,
            prior=spec.prior,
            learned=past.counts.learned,
        )
        if past.drift:
            past.drift.restore(
                learner.drift, unfolded(past.network()), edits.differences(past.nodes, families)
            )
        teacher = Teacher(spec, learner, past.restored_scores())
    members = teacher.engine.members
    if members is not None:
        if past:
            fleets.restore(members, past, spec, families)
        members.show_pool()
    return teacher, StatsExchange(spec, teacher.engine, layout, past.heard if past else ()), notes
