"""What happens to a learned model when its network file has been edited."""

from collections.abc import Sequence
from dataclasses import replace

from beliefstream.errors import BeliefstreamError, quoted
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Network
from beliefstream.stream.snapshot import Family, Snapshot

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
            key for key in ("states", "parents", "gate") if getattr(family, key) != getattr(before[name], key)
        ]:
            found[name] = f"has changed its {' and '.join(changed)}"
        elif any(before[parent].states != after[parent].states for parent in family.parents):
            found[name] = "has a parent whose states changed"
        elif family.prior != before[name].prior:
            found[name] = "has another prior"
    return found


def describe(changes: dict[str, str]) -> str:
    shown = [f"{quoted(name)} {how}" for name, how in list(changes.items())[:_DIFFERENCES_SHOWN]]
    more = [f"{len(changes) - len(shown)} more nodes differ"] if len(changes) > len(shown) else []
    return "; ".join(shown + more)


def resume(prior: Network, families: Sequence[Family], snapshot: Snapshot, accept_edits: bool) -> Network:
    """The network to go on from: what was learned for unchanged families, and the prior for the rest."""
    changes = differences(snapshot.nodes, families)
    if changes and not accept_edits:
        raise EditedNetworkError(
            f"model {quoted(prior.name)}: the network is not the one that its {snapshot.counts.learned:,} "
            f"cases were learned with: {describe(changes)}. Nothing was changed. Start with the original file "
            "and --ess, or pass --accept-edits to keep what the unchanged families learned and start the "
            "changed ones from their prior"
        )
    learned, prior = unfolded(snapshot.network()), unfolded(prior)
    nodes = (node if node.name in changes else replace(learned[node.name], traits=node.traits) for node in prior.nodes)
    return replace(prior, nodes=tuple(nodes))
