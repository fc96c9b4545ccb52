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
    """One state for each node of a question, and its posterior, as JSON shows them."""

    states: dict[str, str]
    probability: float


def joint(question: Question) -> Joint:
    """The posterior of every combination of states, with the last node's varying fastest."""
    choices = [question.network[name].states for name in question.nodes]
    count = math.prod(map(len, choices))
    if count > MOST_COMBINATIONS:
        raise BeliefstreamError(
            f"the {len(choices):,} nodes have over {MOST_COMBINATIONS:,} combinations of states, "
            "which is the limit. Ask about fewer, or for the most probable combinations"
        )
    states, posteriors = best_combinations(question, count)
    strides = count // np.cumprod([len(choice) for choice in choices])
    table = np.bincount(states @ strides, posteriors, minlength=count)
    return dict(zip(itertools.product(*choices), table.tolist(), strict=True))


def most_probable(question: Question, k: int) -> Explanations:
    """The `k` most probable combinations, best first, or fewer if fewer are possible."""
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= int(k) <= MOST_EXPLANATIONS:
        raise BeliefstreamError(
            f"k is {quoted(k)}. Give a number of explanations from 1 to {MOST_EXPLANATIONS:,}"
        )
    states, posteriors = best_combinations(question, int(k))
    nodes = [question.network[name] for name in question.nodes]
    explanations = []
    for line, posterior in zip(states.tolist(), posteriors.tolist(), strict=True):
        names = {node.name: node.states[state] for node, state in zip(nodes, line, strict=True)}
        explanations.append((names, posterior))
    return explanations


def as_json(combinations: Iterable[tuple[dict[str, str], float]]) -> list[Combination]:
    """Combinations in the form that the command line and HTTP give them."""
    return [{"states": states, "probability": posterior} for states, posterior in combinations]


def named(nodes: Sequence[str], table: Joint) -> Explanations:
    """A joint posterior as a list of combinations, each of which names its nodes."""
    return [
        (dict(zip(nodes, states, strict=True)), posterior) for states, posterior in table.items()
    ]
