"""Shows why a case moves each parameter, by the paper's messages and its Δ (eq. 13).

The result is checked against the compiled engine.
"""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import (
    BeliefstreamError,
    ImpossibleCaseError,
    listing,
    quoted,
    suggestion,
)
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, Rule
from beliefstream.diagnosis.conflict import contradiction
from beliefstream.diagnosis.findings import likelihoods, spelled_out
from beliefstream.inference.pearl import DEFAULT_MAX_ENTRIES
from beliefstream.inference.pearl.propagation import Propagation
from beliefstream.inference.pearl.working import Working, delta_equation, workings
from beliefstream.io.logs.in_memory import one_case
from beliefstream.model.learner import Learner, engine_of
from beliefstream.network.model import Network, Node


class Step(TypedDict):
    """How a case moves one free parameter, P(`state` | `given`).

    Attributes
    ----------
    given, state, reference
        The row, the parameter's state, and the row's reference state.
    mean, sigma
        The parameter before the case.
    b
        The derivative of ln P(e) in the parameter, with the reference state taking up the change.
    delta, equation
        The paper's step Δ = σ²b, and the number of the equation that gives it for this row.
    moved
        How far the rule in use moves the mean.
    """

    given: dict[str, str]
    state: str
    reference: str
    mean: float
    sigma: float
    b: float
    delta: float
    equation: int
    moved: float


class FamilyTrace(TypedDict):
    """The messages, the posterior and the steps of one node.

    Attributes
    ----------
    node, gate
        The node's name, and its kind of gate, or None for a table.
    conditioned_on
        The nodes of the cutset that its messages are conditioned on.
    messages
        The paper's messages, each with its symbol, its values and the number of its equation.
    posterior
        The probability of each of its states, given the case.
    parameters
        A `Step` for each free parameter.
    """

    node: str
    gate: str | None
    conditioned_on: list[str]
    messages: list[dict[str, Any]]
    posterior: dict[str, float]
    parameters: list[Step]


class Trace(TypedDict):
    """What `trace` returns.

    Attributes
    ----------
    log_likelihood
        ln P(e), before the case is learned.
    rule
        The rule that gives each step's `moved`.
    cutset, cut_links
        The nodes that are conditioned on to break loops, and the arcs that this cuts, each as a
        parent and a child.
    families
        A `FamilyTrace` for each node that was asked for.
    engine_difference
        The largest difference from the compiled engine, over every posterior and every Δ.
    """

    log_likelihood: float
    rule: str
    cutset: list[str]
    cut_links: list[list[str]]
    families: list[FamilyTrace]
    engine_difference: float


def trace(
    network: Network,
    evidence: Evidence,
    rule: Rule | str = Rule.AUTO,
    *,
    nodes: Sequence[str] | None = None,
    max_entries: int = DEFAULT_MAX_ENTRIES,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
    partial: bool = False,
) -> Trace:
    """Work one case through the paper's messages π and λ, and show how it moves each parameter.

    Parameters
    ----------
    network
        It is left as it is.
    evidence
        The case's findings.
    rule
        The rule whose step is shown as `moved`, beside the paper's Δ.
    nodes
        The nodes whose families are shown. By default, all.
    max_entries
        A loop cutset whose messages need more entries than this is refused.
    memory_limit, partial
        As in `Learner` and its `learn_one`.

    Returns
    -------
    dict
        What `trace --json` prints.

    Examples
    --------
    >>> import beliefstream
    >>> network = beliefstream.load("examples/clinic.yaml")
    >>> (family,) = beliefstream.trace(network, {"fever": "high"}, nodes=["flu"])["families"]
    >>> (step,) = family["parameters"]
    >>> step["state"], round(step["delta"], 5)
    ('present', 0.00333)
    """
    for name in nodes or ():
        if name not in network.index:
            raise BeliefstreamError(
                f"unknown node {quoted(name)}. {suggestion(name, network.index)}"
            )
    given = one_case(evidence, network.states, partial)
    case = spelled_out(Learner(network, rule, memory_limit=memory_limit), given)
    learner = case.learner
    evidence = case.evidence
    found = contradiction(learner, evidence)
    if found:
        raise ImpossibleCaseError(
            "the case is impossible, so it moves nothing: the network rules out its findings on "
            f"{listing(found['nodes'])}. "
            "Correct one, or give the zeros that rule them out a small probability"
        )
    before = learner.network
    propagation = Propagation(before, likelihoods(before, evidence), max_entries)
    posteriors = learner.predict_one(evidence)
    engine_gradients = before.by_node(engine_of(learner).gradients([evidence])[0])
    learner.learn_one(evidence)

    families = []
    difference = 0.0
    for working, gradient, after in zip(
        workings(propagation), engine_gradients, learner.network.nodes, strict=True
    ):
        node = working.node
        rows, states = np.nonzero(node.sigma)
        b = gradient[rows, states] - gradient[rows, node.reference[rows]]
        delta = node.sigma[rows, states] ** 2 * b
        gaps = [
            working.delta[rows, states] - delta,
            working.posterior - list(posteriors[node.name].values()),
        ]
        difference = max(difference, float(np.abs(np.concatenate(gaps)).max()))
        if nodes is None or node.name in nodes:
            families.append(_family(before, working, after))
    names = list(before.index)
    cut = sorted(propagation.forest.cut)
    return {
        "log_likelihood": propagation.log_likelihood,
        "rule": learner.rule.value,
        "cutset": list(dict.fromkeys(names[parent] for parent, _ in cut)),
        "cut_links": [[names[parent], names[child]] for parent, child in cut],
        "families": families,
        "engine_difference": difference,
    }


def _family(network: Network, working: Working, after: Node) -> FamilyTrace:
    node = working.node
    steps: list[Step] = [
        {
            "given": given,
            "state": node.states[state],
            "reference": node.states[node.reference[row]],
            "mean": float(node.mean[row, state]),
            "sigma": float(node.sigma[row, state]),
            "b": float(working.gradient[row, state]),
            "delta": float(working.delta[row, state]),
            "equation": delta_equation(network, node, given),
            "moved": float(after.mean[row, state] - node.mean[row, state]),
        }
        for row, given in enumerate(network.conditions(node))
        for state in np.flatnonzero(node.sigma[row]).tolist()
    ]
    return {
        "node": node.name,
        "gate": node.gate,
        "conditioned_on": working.conditioned_on,
        "messages": [
            message._asdict() | {"values": message.values.tolist()} for message in working.messages
        ],
        "posterior": dict(zip(node.states, working.posterior.tolist(), strict=True)),
        "parameters": steps,
    }
