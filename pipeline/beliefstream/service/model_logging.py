"""What a service logs about its models.

Single cases are never logged: they are many, and may be confidential.
"""

from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.learning.prior import revising
from beliefstream.stream import edits
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot, families_of
from beliefstream.stream.status import Status

log = StructuredLogger("beliefstream.runtime.host")


def of_opening(processor: Processor, snapshot: Snapshot | None, file: ModelSpec | None) -> None:
    """Log how a model that was just opened differs from its `file` and from its `snapshot`."""
    spec = processor.spec
    if file and spec.is_retired:
        message = (
            "model %(model)r was retired, so its file is not served. To go on with it, use `put`"
        )
        log.warning("file_overruled", message, model=spec.name)
    elif file and spec.put:
        changes = edits.differences(processor.families, families_of(file.prior))
        message = (
            "model %(model)r goes on with the network that was put, and not with its "
            "file%(changes)s"
        )
        if changes:
            shown = f", in which {edits.describe(changes)}. To take the file, use `put`"
            log.warning("file_overruled", message, model=spec.name, changes=shown)
        else:
            log.info("file_overruled", message, model=spec.name, changes="")
    if snapshot:
        _log_edits(processor, edits.differences(snapshot.nodes, processor.families))
    if snapshot and snapshot.rule != spec.rule:
        message = "model %(model)r: changing from the rule %(old)s to %(new)s"
        log.warning("rule_changed", message, model=spec.name, old=snapshot.rule, new=spec.rule)


def of_replacing(before: ModelSpec, processor: Processor) -> None:
    """Log that a running model was retired, or was given a new network."""
    if processor.spec.is_retired:
        log.info("retired", "model %(model)r is retired", model=before.name)
    else:
        log.info(
            "replaced",
            "model %(model)r has a new network",
            model=before.name,
            revision=processor.revision,
        )
        _log_edits(processor, edits.differences(families_of(before.prior), processor.families))


def of_batch(model: str, before: Status, after: Status, told: set[str]) -> None:
    """Log a batch's rollback, new notices and drift alarms.

    `told` has the kinds of notice that were logged before, and this adds to it.
    """
    if after.counts.undone != before.counts.undone:
        message = "model %(model)r: rolled back, and has now learned %(learned)d cases"
        log.info("rolled_back", message, model=model, learned=after.counts.learned)
    for notice in after.notices:
        if notice.kind not in told:
            told.add(notice.kind)
            log.warning(
                notice.kind,
                "model %(model)r: %(notice)s",
                model=model,
                notice=notice.message,
                nodes=notice.nodes,
            )
    for node, count in after.alarm_counts.items():
        if count > before.alarm_counts.get(node, 0):
            log.warning(
                "drift", "model %(model)r: node %(node)r is drifting", model=model, node=node
            )


def _log_edits(processor: Processor, changes: dict[str, str]) -> None:
    name = processor.spec.name
    if changes and processor.spec.keep_cases:
        message = "model %(model)r: the edited families keep their cases (%(changes)s)%(notes)s"
        notes = ""
        if processor.edit_notes:
            notes = f", but {'; '.join(revising.describe(processor.edit_notes))}"
        log.warning(
            "edits_accepted", message, model=name, changes=edits.describe(changes), notes=notes
        )
    elif changes:
        message = "model %(model)r: these families start from their prior: %(changes)s"
        log.warning("edits_accepted", message, model=name, changes=edits.describe(changes))
