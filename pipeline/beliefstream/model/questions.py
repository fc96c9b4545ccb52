"""Puts a case to a model as a question about several nodes together, or about an intervention."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoded import FIRST_SOFT, UNOBSERVED
from beliefstream.common.errors import BeliefstreamError, ImpossibleCaseError, quoted, suggestion
from beliefstream.inference.questions.interventions import intervened
from beliefstream.inference.questions.search import Question
from beliefstream.learning.engine import Engine
from beliefstream.network.model import Floats


def question(
    engine: Engine,
    case: CaseBatch,
    nodes: Sequence[str] | None,
    do: Mapping[str, Any] | None,
    memory_limit: int,
) -> Question:
    """About `nodes`, by default all. As in a query, the blanks of chosen nodes say nothing."""
    known = dict.fromkeys(node.name for node in engine.structure.nodes if not node.traits.records)
    if not isinstance(nodes, Iterable | None):
        raise BeliefstreamError(f"the nodes asked about are {quoted(nodes)}. Give a list of names")
    if isinstance(nodes, str):
        nodes = [nodes]
    nodes = list(known if nodes is None else nodes)
    for name in nodes:
        if not isinstance(name, str) or name not in known:
            raise BeliefstreamError(
                f"unknown target node {quoted(name)}. {suggestion(name, known)}"
            )
    if not nodes or len(set(nodes)) < len(nodes):
        raise BeliefstreamError(
            f"the nodes asked about are {quoted(nodes)}. Name at least one, and each only once"
        )
    do = {} if do is None else do
    network = intervened(engine.network, do)
    chosen = nodes if len(nodes) < len(known) else ()
    findings = _likelihoods(engine, case, unread=engine.labels([*do, *chosen]))
    for name in do:
        if name in findings and not findings[name] @ network[name].mean[0]:
            raise ImpossibleCaseError(
                f"node {quoted(name)} is set to {quoted(do[name])}, and the case rules that out. "
                "Findings are what is seen after the intervention, so leave out those from before it"
            )
    return Question(network, findings, nodes, memory_limit)


def _likelihoods(engine: Engine, case: CaseBatch, unread: Collection[str]) -> dict[str, Floats]:
    """Each finding of the case as a vector over its node's states."""
    stated, errors = engine.encode(case)
    if errors:
        raise errors[0]
    found = {}
    codes = engine.blanks.filled(stated, unread).findings[0]
    for node, code in zip(engine.structure.nodes, codes, strict=True):
        if code > UNOBSERVED:
            found[node.name] = np.eye(1, len(node.states), code)[0]
        elif code <= FIRST_SOFT:
            found[node.name] = stated.likelihoods[FIRST_SOFT - code :][: len(node.states)]
    return found
