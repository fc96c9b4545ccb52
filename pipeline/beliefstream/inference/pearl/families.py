"""What one family computes from the messages that it receives: section 2.3 for a table, section 3 for a gate.

A message has an axis for each variable that it is conditioned on, and the formulas hold for each of their
configurations. π messages are not normalized (eq. 28).
"""

from collections.abc import Collection, Sequence
from functools import cached_property, reduce

import numpy as np

from beliefstream.inference.pearl.tables import ONE, Potential, all_but_each, product
from beliefstream.network.model import Floats, Network

# The grade that some of a gate's causes produce. It is not the gate's own variable, which a message that
# arrives from a cause may be conditioned on.
GRADE = -1


class TableFamily:
    def __init__(self, network: Network, position: int, from_parents: Sequence[Potential]) -> None:
        node = network.nodes[position]
        self._variables = [*(network.index[name] for name in node.parents), position]
        shape = [len(network.nodes[variable].states) for variable in self._variables]
        self._table = Potential.of(self._variables, node.mean.reshape(shape))
        self._from_parents = from_parents

    def pi(self) -> Potential:
        """The terms of eq. 24, P(x|u) Π π_X(u_i), for the caller to sum."""
        return self._table * product(self._from_parents)

    def to_parent(self, parent: int, lam: Potential) -> Potential:
        """The terms of λ_X(u_i), which is eq. 16 without that parent's π."""
        return (
            self._table
            * lam
            * product(it for at, it in enumerate(self._from_parents) if at != parent)
        )

    def gradients(self, lam: Potential) -> Floats:
        """λ(x) Π π_X(u_i) for each row and state. With λ divided by P(e), their differences give eq. 25."""
        terms = (lam * product(self._from_parents)).sum_to(self._variables).values(self._variables)
        return terms.reshape(-1, terms.shape[-1])


class GateFamily:
    """The generalized noisy OR, in time proportional to the number of causes. The leak is the last cause.

    Each Q is held as its steps Q(x) − Q(x − 1), and the differences of eq. 38 and 43 are expanded so that
    nothing is subtracted: as printed they lose every digit of a rare grade. MIN has the grades reversed.
    """

    def __init__(
        self,
        network: Network,
        position: int,
        from_parents: Sequence[Potential],
        conditioning: Collection[int],
    ) -> None:
        node = network.nodes[position]
        grades = len(node.states)
        self._order = slice(None, None, 1 if node.gate == "max" else -1)
        self._causes = [[network.index[name]] for name in node.parents] + [[]]
        self._from_causes = [*from_parents, ONE]
        *links, leak = np.split(
            node.mean, np.cumsum([len(network[name].states) for name in node.parents], dtype=int)
        )
        self._rows = [
            Potential.of([*cause, GRADE], rows)
            for cause, rows in zip(self._causes, [*links, leak[0]], strict=True)
        ]
        self._same = Potential.of([GRADE, position], np.eye(grades))
        self._beyond = Potential.of(
            [GRADE, position], np.triu(np.ones((grades, grades)), 1)[self._order, self._order]
        )
        self._no_cause = Potential.of([GRADE], np.eye(grades)[0, self._order])
        #: Eq. 34 for each cause. A cause that is conditioned on here is not summed over.
        self.alone = [
            (rows * pi).sum_out(cause[0]) if cause and cause[0] not in conditioning else rows * pi
            for cause, rows, pi in zip(self._causes, self._rows, self._from_causes, strict=True)
        ]

    def q(self, steps: Potential) -> Potential:
        """Eq. 35 from eq. 34: the probability of reaching no further than each grade."""
        return Potential(
            steps.variables, np.logaddexp.accumulate(steps.logs[self._order], axis=0)[self._order]
        )

    @cached_property
    def together(self) -> Potential:
        """The steps of eq. 39, Q(x) = Π Q_U(x)."""
        return reduce(self._multiply, self.alone)

    def pi(self) -> Potential:
        """The terms of eq. 38, π(x) = Q(x) − Q(x − 1), for the caller to sum."""
        return self._at_gate(self.together)

    def to_parent(self, parent: int, lam: Potential) -> Potential:
        """The terms of λ_X(u), which is the first line of eq. 44 without that cause's π."""
        return self._support(parent, lam) * self._rows[parent]

    def gradients(self, lam: Potential) -> Floats:
        """π_X(u) Σ(x' ≥ x) R_U(x') for each row and grade. With λ divided by P(e), their differences give eq. 45."""
        rows = []
        for at, (cause, pi) in enumerate(zip(self._causes, self._from_causes, strict=True)):
            rows.append(
                (self._support(at, lam) * pi).sum_to([*cause, GRADE]).values([*cause, GRADE])
            )
        return np.vstack(rows)

    def r(self, cause: int, lam: Potential) -> tuple[tuple[int, ...], Floats]:
        """R_U(x) of eq. 43, with the variables of its axes. It can be negative, so it is no Table."""
        support = self._support(cause, lam).sum_to({GRADE, *self.alone[cause].variables})
        tails = support.values(support.variables)[self._order]
        return support.variables, (tails - np.concatenate([tails[1:], np.zeros_like(tails[:1])]))[
            self._order
        ]

    @cached_property
    def _others(self) -> list[Potential]:
        return all_but_each(self.alone, self._multiply, self._no_cause)

    def _support(self, cause: int, lam: Potential) -> Potential:
        """Σ(x' ≥ x) R_U(x'), summed by parts: the likelihood of the case if this cause produced grade x."""
        others = self._others[cause]
        return (
            self._at_gate(self.q(others)) * self._same + self._at_gate(others) * self._beyond
        ) * lam

    def _multiply(self, one: Potential, other: Potential) -> Potential:
        """The steps of the product of two Qs: one's step times the other's Q, and the reverse a grade lower."""
        q = self.q(one).logs[self._order]
        lower = np.concatenate([np.full_like(q[:1], -np.inf), q[:-1]])[self._order]
        return one * self.q(other) + Potential(one.variables, lower) * other

    def _at_gate(self, table: Potential) -> Potential:
        return (table * self._same).sum_out(GRADE)
