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
from beliefstream.stream.snapshot import Family, Snapshot
from beliefstream.stream.spec import ModelSpec

ANOTHER_PRIOR = "has another prior"
_DIFFERENCES_SHOWN = 20


class EditedNetworkError(BeliefstreamError):
    """The network file is not the one that the stored model started from."""


def differences(old: Sequence[Family], new: Sequence[Family]) -> dict[str, str]:
    """How each changed family differs. The order of nodes and their traits do not count."""
    before = {family.name: family for family in old}
    after = {family.name: family for family in new}
    found = {name: "was removed" for name in before if name not in after}
    for name, family in after.items():
        if name not in before:
            found[name] = "is new"
        elif changed := [
            key
            for key in ("states", "parents", "gate")
            if getattr(family, key) != getattr(before[name], key)
        ]:
            found[name] = f"has changed its {' and '.join(changed)}"
        elif any(before[parent].states != after[parent].states for parent in family.parents):
            found[name] = "has a parent whose states changed"
        elif family.prior != before[name].prior:
            found[name] = ANOTHER_PRIOR
    return found


def describe(changes: dict[str, str]) -> str:
    shown = [f"{quoted(name)} {how}" for name, how in list(changes.items())[:_DIFFERENCES_SHOWN]]
    more = [f"{len(changes) - len(shown)} more nodes differ"] if len(changes) > len(shown) else []
    return "; ".join(shown + more)


def resume(spec: ModelSpec, families: Sequence[Family], snapshot: Snapshot) -> Revision:
    """The network to go on from: what was learned for unchanged families, and for the rest what `spec` asks."""
    changes = differences(snapshot.nodes, families)
    prior = spec.whole
    if changes and not (spec.accept_edits or spec.keep_cases):
        raise EditedNetworkError(
            f"model {quoted(prior.name)}: the network is not the one that its {snapshot.counts.learned:,} "
            f"cases were learned with: {describe(changes)}. Nothing was changed. Start with the original file "
            "and --ess, or pass --accept-edits to keep what the unchanged families learned and start the "
            "changed ones from their prior, or --keep-cases to keep their cases too"
        )
    if snapshot.fleet and snapshot.fleet.members and not (prior.fleet or spec.accept_edits):
        raise EditedNetworkError(
            f"model {quoted(prior.name)} is a fleet, and this network is none. Nothing was changed. Give it `fleet` "
            "or --fleet, or pass --accept-edits to keep the pool and drop the members"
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
    nodes = (
        carried[it.name] if it.name in changes else replace(learned[it.name], traits=it.traits)
        for it in prior.nodes
    )
    network = replace(prior, nodes=tuple(nodes), weight_learned=snapshot.weight_learned)
    if snapshot.fleet and prior.trust == Trust.STATED and any(windows(prior)):
        network = _with_prior_unfaded(network, prior, spec.rule)
    return Revision(network, notes)


def _with_prior_unfaded(network: Network, prior: Network, rule: Rule) -> Network:
    """In a fleet only cases fade. With no record of that, some of an edited prior would be taken for cases."""
    recorded = PriorLedger(prior, prior, rule).recorded_in(network)
    return replace(
        network, nodes=tuple(it if it.held_prior else recorded[it.name] for it in network.nodes)
    )


def _with_cases(
    spec: ModelSpec, snapshot: Snapshot, learned: Network, changes: Collection[str]
) -> Revision:
    expert = snapshot.expert()
    if expert is None:
        raise EditedNetworkError(
            f"model {quoted(spec.name)}: its snapshot is from a release that did not store the prior, so the cases of "
            f"{listing(list(changes))} cannot be told from it. Nothing was changed. Start once with the original "
            "file, which stores it, and then with the edited one and --keep-cases"
        )
    network, notes = revised(expert, learned, spec.prior, snapshot.rule)
    return Revision(unfolded(network), notes)


def _for_review(
    learned: Network, snapshot: Snapshot, prior: Network, changes: Collection[str]
) -> Network:
    """Trust has just been turned on. The cases are told from the prior by the rule that learned them."""
    nodes = (it if it.name in changes else prior[it.name] for it in learned.nodes)
    expert = snapshot.expert() or replace(learned, nodes=tuple(nodes))
    return reviewed(
        learned, expert, snapshot.rule, snapshot.weight_learned or snapshot.counts.learned
    )
