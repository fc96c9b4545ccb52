"""The library's `pool` and `revise`, which split models into a prior and the cases learned."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike

import numpy as np

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning, listing, quoted
from beliefstream.common.options import Rule, Trust
from beliefstream.learning.prior.counts import StickBreaking
from beliefstream.learning.prior.reviewing import check_rule, with_stats
from beliefstream.learning.prior.revising import Revision, revised
from beliefstream.learning.prior.sufficient_stats import (
    PriorLedger,
    SufficientStats,
    expert_of,
    starting_parameters,
)
from beliefstream.learning.rules.row import rows_of
from beliefstream.model.learner import Learner, as_rule
from beliefstream.model.loading import as_network
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Network, Node

Source = Network | str | PathLike[str]

_MOST_NODES_SHOWN = 10
# Learning seldom leaves a row with less than this share of its prior's equivalent sample size, and
# hardly ever does so to most rows.
_FAR_LESS_SURE = 0.5


def pool(
    prior: Source, learned: Iterable[Learner | Source], *, rule: Rule | str | None = None
) -> Network:
    """Make one model that has the cases of several, by adding up their sufficient statistics.

    Parameters
    ----------
    prior
        The network that each of the models began as, or the path of its file.
    learned
        The models: learners, networks or paths.
    rule
        The rule that they learned by. It matters only where the prior's rows are no Dirichlet
        distributions, and by default it is told from the models' rows.

    Examples
    --------
    >>> from beliefstream import Learner, load, pool
    >>> prior = load("examples/clinic.yaml")
    >>> north, south = Learner(prior), Learner(prior)
    >>> _ = north.learn_many([{"flu": "present"}] * 30)
    >>> _ = south.learn_many([{"flu": "absent"}] * 70)
    >>> pool(prior, [north, south])["flu"].mean.round(3).tolist()
    [[0.838, 0.162]]
    """
    is_one_model = isinstance(learned, Learner | Network | str | PathLike)
    sources = [] if is_one_model else list(learned)
    if not sources:
        raise BeliefstreamError("pool needs a list of one or more learned models")
    start = unfolded(as_network(prior))
    models = dict[str, Network]()
    names = dict[bytes, str]()
    for number, source in enumerate(sources, start=1):
        name, model = _named(source, f"model {number}")
        model = _aligned(start, model, name)
        numbers = _parameter_bytes(model)
        if numbers in names and numbers != _parameter_bytes(start):
            raise BeliefstreamError(
                f"{names[numbers]} and {name} are the same model, whose cases would count twice. "
                "Drop one"
            )
        names[numbers] = name
        models[name] = model
    chosen = as_rule(rule) if rule else _inferred_rule(start, models.values())
    # The prior may have learned too, as when sites go on from their last pool. Its own cases count
    # once.
    expert = expert_of(start, start)
    shared = SufficientStats.of(start, expert, chosen)
    total = shared
    for name, model in models.items():
        total = total + (_added_stats(start, model, chosen, name) - shared)
    weight = start.weight_learned + sum(
        max(model.weight_learned - start.weight_learned, 0) for model in models.values()
    )
    if any(model.trust == Trust.LEARNED for model in models.values()):
        expert = replace(expert, trust=Trust.LEARNED)
    check_rule(chosen, expert.trust)
    return with_stats(expert, total, chosen, weight)


def revise(
    old_prior: Source,
    learned: Learner | Source,
    new_prior: Source,
    *,
    rule: Rule | str | None = None,
) -> Revision:
    """Move a model's cases onto a corrected prior, as if it had begun there.

    Parameters
    ----------
    old_prior, new_prior
        The network that the model began as, and the corrected one. Either may be a path.
    learned
        The model: a learner, a network or a path.
    rule
        The rule that it learned by. By default, a learner's own, and else auto.

    Returns
    -------
    Revision
        The `network`, and for each edited node `notes` on the cases that could not be kept.
    """
    chosen = as_rule(rule or (learned.rule if isinstance(learned, Learner) else Rule.AUTO))
    name, model = _named(learned, "the model")
    old = unfolded(as_network(old_prior))
    new = as_network(new_prior)
    model = _aligned(old, model, name)
    _added_stats(old, model, chosen, name)
    return revised(old, model, new, chosen)


def _named(source: Learner | Source, name: str) -> tuple[str, Network]:
    """Return what messages call a model, which is its path or else `name`, and its network."""
    network = source.network if isinstance(source, Learner) else as_network(source)
    return str(source) if isinstance(source, str | PathLike) else name, unfolded(network)


def _aligned(prior: Network, model: Network, name: str) -> Network:
    """Put the model's nodes in the prior's order. Raises if it was learned from another prior."""
    expert = expert_of(prior, prior)
    found = {node_name: "is missing" for node_name in prior.index if node_name not in model.index}
    for node in model.nodes:
        if node.name not in prior.index:
            found[node.name] = "is not in the prior"
            continue
        difference = _difference(expert[node.name], node)
        if difference:
            found[node.name] = difference
    if found:
        shown = [f"{quoted(node)} {how}" for node, how in list(found.items())[:_MOST_NODES_SHOWN]]
        left_out = len(found) - _MOST_NODES_SHOWN
        more = f"; {left_out} more nodes differ" if left_out > 0 else ""
        raise BeliefstreamError(
            f"{name} was not learned from this prior: {'; '.join(shown)}{more}. "
            "Give the prior, --ess, --floor and --blank that it was learned with, "
            "or first move it to this prior with `revise`"
        )
    if model.name != prior.name:
        message = (
            f"{name} is named {quoted(model.name)} and the prior {quoted(prior.name)}. "
            "Check that it began there"
        )
        warnings.warn(message, BeliefstreamWarning, stacklevel=3)
    return replace(model, nodes=tuple(model[node_name] for node_name in prior.index))


def _difference(prior: Node, node: Node) -> str | None:
    """Say why `node` cannot have been learned from `prior`, or return None if it can."""
    changed = [
        key for key in ("states", "parents", "gate") if getattr(prior, key) != getattr(node, key)
    ]
    if changed:
        return f"differs in its {' and '.join(changed)}"
    if prior.mean.shape != node.mean.shape:
        return "has a parent with other states"
    if not np.array_equal(prior.sigma > 0, node.sigma > 0):
        return "has other free parameters"
    # Parameters that cannot learn must still have the prior's values.
    is_fixed = (prior.sigma == 0) | prior.traits.frozen
    is_fixed[np.arange(len(is_fixed)), prior.reference] = prior.traits.frozen
    pairs = [(prior.mean[is_fixed], node.mean[is_fixed])]
    if node.effective_prior:
        pairs += [
            (prior.mean, node.effective_prior.mean),
            (prior.sigma, node.effective_prior.sigma),
        ]
    if all(np.allclose(*pair, rtol=1e-6, atol=0) for pair in pairs):
        return None
    return "began with other numbers"


def _added_stats(prior: Network, model: Network, rule: Rule, name: str) -> SufficientStats:
    """Return the sufficient statistics that the model's cases have added to the prior.

    A file under stated trust does not record its prior. But a model that is far less sure than this
    prior probably began with another, which is a warning for some rows and an error for most.
    """
    ledger = PriorLedger(model, prior, rule)
    added = ledger.added(*starting_parameters(model, rule))
    sticks = ledger.sticks
    lost = -sticks.sample_sizes(added.counts) > (1 - _FAR_LESS_SURE) * sticks.sample_sizes(
        ledger.effective_prior
    )
    lost &= ~ledger.is_recorded & np.isinf(ledger.window)
    if lost.any():
        nodes = (model.locate(int(entry))[0].name for entry in sticks.references[lost])
        names = listing(list(dict.fromkeys(nodes)))
        cause = f"{name} is far less sure of {names} than the prior is"
        if lost.mean() > 0.5:
            raise BeliefstreamError(
                f"{cause}, so it was not learned from it. "
                "Give the prior and --ess that it began with"
            )
        remedy = (
            "Check that it began with this prior and --ess, "
            "though surprising cases with gaps can do this too"
        )
        warnings.warn(f"{cause}. {remedy}", BeliefstreamWarning, stacklevel=3)
    return added


def _parameter_bytes(network: Network) -> bytes:
    return np.concatenate(network.flat_parameters()).tobytes()


def _inferred_rule(prior: Network, models: Iterable[Network]) -> Rule:
    """Infer the rule that the models learned by.

    Only the rule `dirichlet` turns a row that is not a Dirichlet distribution into one.
    """
    sticks = StickBreaking(rows_of(prior))
    before, *after = (
        sticks.are_dirichlets(*network.flat_parameters(), 1e-9)
        for network in (expert_of(prior, prior), *models)
    )
    has_new_dirichlets = any((is_dirichlet & ~before).any() for is_dirichlet in after)
    return Rule.DIRICHLET if has_new_dirichlets else Rule.AUTO
