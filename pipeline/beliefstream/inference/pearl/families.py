"""What one family computes from the messages that it receives.

Section 2.3 of the paper covers a table, and section 3 a gate. A message has an axis for each
variable that it is conditioned on, and the equations hold for each configuration of those. π
messages are not normalized (eq. 28). `lam` is the family's λ(x).
"""

from collections.abc import Collection, Sequence
from functools import cached_property, reduce

import numpy as np

from beliefstream.inference.pearl.tables import ONE, Potential, all_but_each, product
from beliefstream.network.model import Floats, Network

# The variable for the grade that some of a gate's causes produce. It cannot be the gate's own
# variable, because a message from a cause may be conditioned on that.
GRADE = -1


class TableFamily:
    """A node with a full table, and the π messages from its parents."""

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
        others = (pi for index, pi in enumerate(self._from_parents) if index != parent)
        return self._table * lam * product(others)

    def gradients(self, lam: Potential) -> Floats:
        """λ(x) Π π_X(u_i) for each row and state.

        If λ is divided by P(e), a state's value less the reference state's is Δ/σ² of eq. 25.
        """
        terms = (lam * product(self._from_parents)).sum_to(self._variables).values(self._variables)
        return terms.reshape(-1, terms.shape[-1])


class GateFamily:
    """A generalized noisy OR (eq. 36), in time proportional to its number of causes.

    The leak is the last cause. A MIN gate is the same with its grades reversed.

    Each Q is held as its steps Q(x) − Q(x − 1). The differences in eq. 38 and 43 are expanded so
    that nothing is subtracted, because as printed they lose every digit of a rare grade.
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
        cause_sizes = [len(network[name].states) for name in node.parents]
        *links, leak = np.split(node.mean, np.cumsum(cause_sizes, dtype=int))
        self._rows = [
            Potential.of([*cause, GRADE], rows)
            for cause, rows in zip(self._causes, [*links, leak[0]], strict=True)
        ]
        # Indicators that the gate's own grade equals GRADE, and that it lies beyond it.
        self._same = Potential.of([GRADE, position], np.eye(grades))
        beyond = np.triu(np.ones((grades, grades)), 1)[self._order, self._order]
        self._beyond = Potential.of([GRADE, position], beyond)
        self._no_cause = Potential.of([GRADE], np.eye(grades)[0, self._order])
        #: Eq. 34 for each cause. A cause that is conditioned on here is not summed over.
        self.alone: list[Potential] = []
        for cause, rows, pi in zip(self._causes, self._rows, self._from_causes, strict=True):
            terms = rows * pi
            is_summed = bool(cause) and cause[0] not in conditioning
            self.alone.append(terms.sum_out(cause[0]) if is_summed else terms)

    def q(self, steps: Potential) -> Potential:
        """Eq. 35 from eq. 34: the probability of reaching no further than each grade."""
        cumulative = np.logaddexp.accumulate(steps.logs[self._order], axis=0)
        return Potential(steps.variables, cumulative[self._order])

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
        """π_X(u) Σ(x' ≥ x) R_U(x') for each row and grade.

        If λ is divided by P(e), a grade's value less the reference state's is Δ/σ² of eq. 45.
        """
        rows = []
        for index, (cause, pi) in enumerate(zip(self._causes, self._from_causes, strict=True)):
            axes = [*cause, GRADE]
            rows.append((self._support(index, lam) * pi).sum_to(axes).values(axes))
        return np.vstack(rows)

    def r(self, cause: int, lam: Potential) -> tuple[tuple[int, ...], Floats]:
        """R_U(x) of eq. 43, with its axes' variables. It can be negative, so it is no Potential."""
        support = self._support(cause, lam).sum_to({GRADE, *self.alone[cause].variables})
        tails = support.values(support.variables)[self._order]
        next_tails = np.concatenate([tails[1:], np.zeros_like(tails[:1])])
        return support.variables, (tails - next_tails)[self._order]

    @cached_property
    def _others(self) -> list[Potential]:
        """For each cause, the steps of the product of all other causes' Qs."""
        return all_but_each(self.alone, self._multiply, self._no_cause)

    def _support(self, cause: int, lam: Potential) -> Potential:
        """Σ(x' ≥ x) R_U(x'), which is the likelihood of the case if this cause produces grade x.

        Either the other causes reach no further than x and the gate is at x, or they take it
        beyond.
        """
        others = self._others[cause]
        at_this_grade = self._at_gate(self.q(others)) * self._same
        beyond_it = self._at_gate(others) * self._beyond
        return (at_this_grade + beyond_it) * lam

    def _multiply(self, one: Potential, other: Potential) -> Potential:
        """The steps of a product of two Qs, from their own steps s: s₁(x)Q₂(x) + Q₁(x − 1)s₂(x)."""
        q = self.q(one).logs[self._order]
        lower = np.concatenate([np.full_like(q[:1], -np.inf), q[:-1]])[self._order]
        return one * self.q(other) + Potential(one.variables, lower) * other

    def _at_gate(self, table: Potential) -> Potential:
        """The same potential, with the gate's own variable in place of GRADE."""
        return (table * self._same).sum_out(GRADE)
