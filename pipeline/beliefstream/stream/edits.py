"""What happens to a learned model when its network file has been edited."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from beliefstream.common.errors import BeliefstreamError, listing, quoted
from beliefstream.common.options import Rule, Trust
from beliefstream.learning.prior.reviewing import as_stated, reviewed
from beliefstream.learning.prior.revising import Revision, revised
from beliefstream.learning.prior.sufficient_stats import PriorLedger
from beliefstream.learning.rules.fading import windows
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Network
from beliefstream.stream.snapshot import Snapshot, StoredFamily
from beliefstream.stream.spec import ModelSpec

ANOTHER_PRIOR = "has another prior"
_DIFFERENCES_SHOWN = 20


class EditedNetworkError(BeliefstreamError):
    """The network file is not the one that the stored model started from."""


def differences(old: Sequence[StoredFamily], new: Sequence[StoredFamily]) -> dict[str, str]:
    """For each family that has changed, a phrase that says how.

    The order of the nodes and their traits do not count.
    """
    before = {family.name: family for family in old}
    after = {family.name: family for family in new}
    found = {name: "was removed" for name in before if name not in after}
    for name, family in after.items():
        if name not in before:
            found[name] = "is new"
            continue
        changed = [
            key
            for key in ("states", "parents", "gate")
            if getattr(family, key) != getattr(before[name], key)
        ]
        if changed:
            found[name] = f"has changed its {' and '.join(changed)}"
        elif any(before[parent].states != after[parent].states for parent in family.parents):
            found[name] = "has a parent whose states changed"
        elif family.prior != before[name].prior:
            found[name] = ANOTHER_PRIOR
    return found


def describe(changes: dict[str, str]) -> str:
    """The result of `differences` as one clause of a message."""
    shown = [f"{quoted(name)} {how}" for name, how in list(changes.items())[:_DIFFERENCES_SHOWN]]
    if len(changes) > len(shown):
        shown.append(f"{len(changes) - len(shown)} more nodes differ")
    return "; ".join(shown)


def resume(spec: ModelSpec, families: Sequence[StoredFamily], snapshot: Snapshot) -> Revision:
    """The network to go on learning from, given a snapshot and the file as it is now.

    Unchanged families keep what they have learned. Changed ones start from their prior, or keep
    their cases, as `spec` asks. If it allows neither, this raises `EditedNetworkError`.
    """
    changes = differences(snapshot.nodes, families)
    prior = spec.unfolded_prior
    if changes and not (spec.accept_edits or spec.keep_cases):
        raise EditedNetworkError(
            f"model {quoted(prior.name)}: the network is not the one that its "
            f"{snapshot.counts.learned:,} cases were learned with: {describe(changes)}. Nothing "
            "was changed. Start with the original file and --ess, or pass --accept-edits to keep "
            "what the unchanged families learned and start the changed ones from their prior, or "
            "--keep-cases to keep their cases too"
        )
    if snapshot.fleet and snapshot.fleet.members and not (prior.fleet or spec.accept_edits):
        raise EditedNetworkError(
            f"model {quoted(prior.name)} is a fleet, and this network is none. Nothing was "
            "changed. Give it `fleet` or --fleet, or pass --accept-edits to keep the pool and "
            "drop the members"
        )
    learned = snapshot.recorded()
    notes = dict[str, str]()
    if changes and spec.keep_cases:
        carried, notes = _with_cases(spec, snapshot, learned, changes)
    else:
        carried = prior
    if (snapshot.trust, prior.trust) == (Trust.LEARNED, Trust.STATED):
        learned = unfolded(as_stated(learned, snapshot.rule))
    elif snapshot.trust == Trust.STATED and prior.trust == Trust.LEARNED:
        learned = _for_review(learned, snapshot, prior, changes)
    nodes = []
    for node in prior.nodes:
        if node.name in changes:
            nodes.append(carried[node.name])
        else:
            nodes.append(replace(learned[node.name], traits=node.traits))
    network = replace(prior, nodes=tuple(nodes), weight_learned=snapshot.weight_learned)
    if snapshot.fleet and prior.trust == Trust.STATED and any(windows(prior)):
        network = _with_prior_unfaded(network, prior, spec.rule)
    return Revision(network, notes)


def _with_prior_unfaded(network: Network, prior: Network, rule: Rule) -> Network:
    """Record the effective prior of each node that lacks one, as the whole of the prior.

    In a fleet only cases fade. Without this record, some of an edited prior would pass for cases.
    """
    recorded = PriorLedger(prior, prior, rule).recorded_in(network)
    nodes = tuple(node if node.effective_prior else recorded[node.name] for node in network.nodes)
    return replace(network, nodes=nodes)


def _with_cases(
    spec: ModelSpec, snapshot: Snapshot, learned: Network, changes: Collection[str]
) -> Revision:
    """The edited network, with the learned cases carried over where they still fit."""
    expert = snapshot.expert()
    if expert is None:
        raise EditedNetworkError(
            f"model {quoted(spec.name)}: its snapshot is from a release that did not store the "
            f"prior, so the cases of {listing(list(changes))} cannot be told from it. Nothing was "
            "changed. Start once with the original file, which stores it, and then with the "
            "edited one and --keep-cases"
        )
    network, notes = revised(expert, learned, spec.prior, snapshot.rule)
    return Revision(unfolded(network), notes)


def _for_review(
    learned: Network, snapshot: Snapshot, prior: Network, changes: Collection[str]
) -> Network:
    """Prepare a network that was learned under stated trust for learned trust.

    Its cases are told from its prior by the rule that learned them.
    """
    nodes = (node if node.name in changes else prior[node.name] for node in learned.nodes)
    expert = snapshot.expert() or replace(learned, nodes=tuple(nodes))
    weight = snapshot.weight_learned or snapshot.counts.learned
    return reviewed(learned, expert, snapshot.rule, weight)
