"""Each family's working for `trace`: the messages it received, those it made, and its Δ."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from beliefstream.inference.pearl.families import GRADE, GateFamily
from beliefstream.inference.pearl.propagation import Propagation
from beliefstream.inference.pearl.tables import Potential
from beliefstream.network.model import Floats, Network, Node

Symbol = Literal["pi", "lambda", "Q", "R"]


class Message(NamedTuple):
    """One message, with the number of the equation that defines it.

    `values` has a column for each state of `over`, and a row for each configuration of
    `conditioned_on`. `source` is the parent, child or cause that the message belongs to. It is None
    for the family's own π, λ and Q. It is also None for the leak's Q and R, which have `leak` set.
    """

    symbol: Symbol
    source: str | None
    leak: bool
    equation: int
    over: str
    conditioned_on: list[str]
    values: Floats


class Working(NamedTuple):
    """One family's messages, its posterior, and its update.

    `gradient` is b, and `delta` is Δ = σ²b (eq. 13). Both are shaped like the node's means, and are
    0 wherever σ is.
    """

    node: Node
    conditioned_on: list[str]
    messages: list[Message]
    posterior: Floats
    gradient: Floats
    delta: Floats


def workings(propagation: Propagation) -> Iterator[Working]:
    """The working of every family, in the declared order."""
    network = propagation.network
    informed: set[str] = set()  # the nodes with a finding at or below them
    for node in reversed(network.parents_first()):
        has_finding = np.ptp(propagation.findings[network.index[node.name]].logs) > 0
        if has_finding or node.name in informed:
            informed |= {node.name, *node.parents}
    for position, node in enumerate(network.nodes):
        yield _working(propagation, position, node.name in informed)


def delta_equation(network: Network, node: Node, given: dict[str, str]) -> int:
    """The equation that gives a row's Δ: 25 for a table, 46 for a binary gate, and else 45."""
    if node.gate is None:
        return 25
    return 46 if all(len(network[name].states) == 2 for name in (node.name, *given)) else 45


def _working(propagation: Propagation, position: int, informed: bool) -> Working:
    network = propagation.network
    forest = propagation.forest
    node = network.nodes[position]
    messages: list[Message] = []

    def show(
        symbol: Symbol,
        source: str | None,
        equation: int,
        over: int,
        content: Potential | tuple[Sequence[int], Floats],
    ) -> None:
        if isinstance(content, Potential):
            content = (content.variables, content.values(content.variables))
        variables, values = content
        values = np.moveaxis(values, variables.index(over), -1)
        conditions = [network.nodes[variable].name for variable in variables if variable != over]
        name = node.name if over == GRADE else network.nodes[over].name
        message = Message(
            symbol=symbol,
            source=source,
            leak=source is None and equation in (35, 43),
            equation=equation,
            over=name,
            conditioned_on=conditions,
            values=values.reshape(-1, values.shape[-1]),
        )
        messages.append(message)

    # A constant factor changes nothing (section 2.4), so the incoming messages are scaled to read
    # well. All else is computed from the scaled ones, so the numbers shown satisfy the equations.
    from_parents = []
    for parent, pi in zip(
        propagation.parents(position), propagation.from_parents(position), strict=True
    ):
        from_parents.append(pi.over(pi.log_total()) if (parent, position) in forest.on_link else pi)
        show("pi", network.nodes[parent].name, 22, parent, from_parents[-1])
    family = propagation.family(position, from_parents)
    causes: list[str | None] = list(node.parents)
    if node.has_effect(len(node.mean) - 1):
        causes.append(None)  # the leak, which is a gate's last row
    if isinstance(family, GateFamily):
        for cause, alone in zip(causes, family.alone, strict=False):
            show("Q", cause, 35, GRADE, family.q(alone))
        show("Q", None, 39, GRADE, family.q(family.together))
    pi = propagation.pi(position, family)
    show("pi", None, 38 if node.gate else 24, position, pi)

    for child, received in sorted(propagation.from_children(position).items()):
        show("lambda", network.nodes[child].name, 16, position, _peak_of_one(received))
    lam = _peak_of_one(propagation.lam(position))
    show("lambda", None, 21, position, lam)
    if isinstance(family, GateFamily):
        for index, cause in enumerate(causes):
            show("R", cause, 43, GRADE, family.r(index, lam))

    belief = (pi * lam).sum_to([position])
    total = belief.log_total()
    gradient = np.zeros_like(node.mean)
    # With no finding at or below the node, λ is flat and any difference would be rounding.
    if informed:
        gradients = family.gradients(lam.over(total))
        rows, states = np.nonzero(node.sigma)
        gradient[rows, states] = gradients[rows, states] - gradients[rows, node.reference[rows]]
    conditioned_on = [network.nodes[variable].name for variable in sorted(forest.at_node[position])]
    posterior = belief.over(total).values([position])
    return Working(node, conditioned_on, messages, posterior, gradient, node.sigma**2 * gradient)


def _peak_of_one(table: Potential) -> Potential:
    return table.over(float(table.logs.max()))
