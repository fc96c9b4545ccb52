"""The joint posterior of a question's nodes, and their most probable explanations."""

import itertools
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TypedDict

import numpy as np

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.inference.questions.search import Question, best_combinations

MOST_COMBINATIONS = 100_000
MOST_EXPLANATIONS = 1000

Joint = dict[tuple[str, ...], float]
Explanations = list[tuple[dict[str, str], float]]


class Combination(TypedDict):
    states: dict[str, str]
    probability: float


def joint(question: Question) -> Joint:
    """Every combination, with the last node's state varying fastest."""
    choices = [question.network[name].states for name in question.nodes]
    count = math.prod(map(len, choices))
    if count > MOST_COMBINATIONS:
        raise BeliefstreamError(
            f"the {len(choices):,} nodes have over {MOST_COMBINATIONS:,} combinations of states, which is the limit. "
            "Ask about fewer, or for the most probable combinations"
        )
    states, posteriors = best_combinations(question, count)
    strides = count // np.cumprod([len(it) for it in choices])
    table = np.bincount(states @ strides, posteriors, minlength=count)
    return dict(zip(itertools.product(*choices), table.tolist(), strict=True))


def most_probable(question: Question, k: int) -> Explanations:
    """The best first. There are fewer than `k` if fewer are possible."""
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= int(k) <= MOST_EXPLANATIONS:
        raise BeliefstreamError(
            f"k is {quoted(k)}. Give a number of explanations from 1 to {MOST_EXPLANATIONS:,}"
        )
    states, posteriors = best_combinations(question, int(k))
    nodes = [question.network[name] for name in question.nodes]
    return [
        (
            {node.name: node.states[state] for node, state in zip(nodes, line, strict=True)},
            posterior,
        )
        for line, posterior in zip(states.tolist(), posteriors.tolist(), strict=True)
    ]


def as_json(combinations: Iterable[tuple[dict[str, str], float]]) -> list[Combination]:
    return [{"states": states, "probability": posterior} for states, posterior in combinations]


def named(nodes: Sequence[str], table: Joint) -> Explanations:
    return [
        (dict(zip(nodes, states, strict=True)), posterior) for states, posterior in table.items()
    ]
