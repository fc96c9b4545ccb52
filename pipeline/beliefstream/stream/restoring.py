"""Builds the learn stage, afresh or from a snapshot whose network may have been edited since."""

from collections.abc import Sequence

from beliefstream.model.learner import Learner
from beliefstream.network.blanks import unfolded
from beliefstream.stream import edits, fleets
from beliefstream.stream.learn import LearnStage
from beliefstream.stream.partition_stats import (
    StatsExchange,
    check_can_share,
    with_merged_stats_as_own,
    without_merged_stats,
)
from beliefstream.stream.snapshot import Snapshot, StoredFamily, layout_of
from beliefstream.stream.spec import ModelSpec


def resumed(
    spec: ModelSpec, families: Sequence[StoredFamily], past: Snapshot | None
) -> tuple[LearnStage, StatsExchange, dict[str, str]]:
    """The learn stage, its exchange with the model's other parts, and notes on an edit.

    With `keep_cases`, the notes say for each edited node what of its cases could not be kept.
    """
    check_can_share(spec)
    layout = layout_of(families)
    if past is None:
        learner = Learner(spec.prior, spec.rule, memory_limit=spec.memory_limit)
        stage = LearnStage(spec, learner, {})
        if stage.engine.members is not None:
            stage.engine.members.load_pool()
        return stage, StatsExchange(spec, stage.engine, layout, ()), {}

    if past.heard and layout_of(past.nodes) != layout:
        past = without_merged_stats(past) if spec.is_shared else with_merged_stats_as_own(past)
    network, notes = edits.resume(spec, families, past)
    learner = Learner(
        network,
        spec.rule,
        memory_limit=spec.memory_limit,
        prior=spec.prior,
        learned=past.counts.learned,
    )
    if past.drift:
        changes = edits.differences(past.nodes, families)
        past.drift.restore(learner.drift, unfolded(past.network()), changes)
    stage = LearnStage(spec, learner, past.restored_scores())
    if stage.engine.members is not None:
        fleets.restore(stage.engine.members, past, spec, families)
        stage.engine.members.load_pool()
    return stage, StatsExchange(spec, stage.engine, layout, past.heard), notes
