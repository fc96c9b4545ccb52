"""The members of a fleet. They share one engine, whose rows hold the pool between two runs of cases."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from beliefstream.common.options import Fleet, Rule, Trust
from beliefstream.learning.fleet.member_rows import (
    FIRST_MEMBER,
    NEWCOMER,
    POOL,
    Roster,
    compare_members,
    show_member,
)
from beliefstream.learning.prior.counts import MOST_COUNTED
from beliefstream.learning.prior.sufficient_stats import PriorLedger, per_row
from beliefstream.learning.rules.row import LEAST_OF_PRIOR, Rows
from beliefstream.network.blanks import folded
from beliefstream.network.model import Floats, Network

# They go into every snapshot, so their size has a cap as well as their number.
MAX_MEMBERS_BYTES = 256 * 2**20


@dataclass(frozen=True, slots=True)
class Standing:
    """How far a member is from the rest of its fleet, in σs of its prior, and the parameter in which it is furthest.

    There its mean is `mean`, and that of the others `fleet_mean`.
    """

    name: str
    learned: int
    difference: float
    node: str
    given: dict[str, str]
    state: str
    mean: float
    fleet_mean: float


class Members:
    def __init__(self, network: Network, rows: Rows, ledger: PriorLedger, fleet: Fleet) -> None:
        self._network = network
        self._rows = rows
        sticks = ledger.sticks
        stated = sticks.experience(ledger.stated)
        can_move = ~per_row(network, sticks, [it.traits.frozen for it in network.nodes]) & (
            stated < MOST_COUNTED
        )
        spans = np.stack(
            [sticks.rows, sticks.first, np.append(sticks.first, len(sticks.entries))[1:]], axis=1
        )
        fixed = np.where(rows.sigma > 0, 0.0, rows.mean)
        fixed[sticks.references] = 0.0
        #: The most members that the fleet may have, and that there is room for here.
        self.most = fleet.max_members
        self.room = min(fleet.max_members, MAX_MEMBERS_BYTES // (16 * max(len(sticks.entries), 1)))
        self.roster = Roster(
            own=np.zeros((FIRST_MEMBER, len(sticks.entries), 2)),
            total=ledger.added(rows.mean, rows.sigma).counts[sticks.entries],
            held=ledger.held,
            least=LEAST_OF_PRIOR
            * ledger.stated[sticks.entries]
            / np.maximum(stated, 1)[sticks.row, None],
            entries=sticks.entries,
            spans=np.ascontiguousarray(spans[can_move]),
            mass=1 - np.add.reduceat(fixed, rows.start[:-1])[sticks.rows[can_move]],
            rate=1 / ledger.window[can_move],
            laid=np.zeros((2, len(rows.mean))),
            scratch=np.zeros((2, len(rows.entries), 2)),
            worth=float(fleet.worth),
            is_dirichlet=int(ledger.rule == Rule.DIRICHLET),
        )
        self.slots: dict[str, int] = {}
        #: For each slot, the cases that it has learned.
        self.learned = [0] * FIRST_MEMBER

    def __len__(self) -> int:
        return len(self.slots)

    def slot(self, name: str | None) -> int:
        return POOL if name is None else self.slots.get(name, NEWCOMER)

    def add(self, names: Iterable[str]) -> None:
        for name in names:
            self.slots[name] = len(self.learned)
            self.learned.append(0)
        if len(self.learned) > len(own := self.roster.own):
            grown = np.zeros((len(self.learned) * 3 // 2, *own.shape[1:]))
            grown[: len(own)] = own
            self.roster = self.roster._replace(own=grown)

    def keep_only(self, count: int, names: Sequence[str]) -> None:
        """Of the members after the first `count`, keep these, in this order."""
        newer = dict(self.slots.popitem() for _ in range(len(self) - count))
        start = FIRST_MEMBER + count
        slots = [newer[name] for name in names]
        own = self.roster.own
        kept = own[slots]
        own[start : len(self.learned)] = 0.0
        own[start : start + len(slots)], self.learned[start:] = (
            kept,
            [self.learned[it] for it in slots],
        )
        self.slots |= {name: slot for slot, name in enumerate(names, start)}

    def put_back(self, slot: int, counts: Floats, learned: int) -> int:
        """Give a member an earlier state, take the difference out of the pool, and return the cases undone."""
        roster = self.roster
        roster.total[:] += counts - roster.own[slot]
        undone = self.learned[slot] - learned
        roster.own[slot] = counts
        self.learned[slot] = learned
        self.show_pool()
        return undone

    def show_pool(self) -> None:
        show_member(self._rows, self.roster, POOL)

    @contextmanager
    def showing(self, name: str | None) -> Iterator[None]:
        """The rows are this member's meanwhile. One that is not known gets a newcomer's."""
        show_member(self._rows, self.roster, self.slot(name))
        try:
            yield
        finally:
            self.show_pool()

    def network_of(self, name: str) -> Network:
        """A network of its own, which is no fleet and keeps no record of a prior."""
        with self.showing(name):
            network = self._network.with_parameters(self._rows.mean, self._rows.sigma)
        nodes = tuple(replace(node, held_prior=None) for node in network.nodes)
        return folded(
            replace(network, nodes=nodes, trust=Trust.STATED, weight_learned=0.0, fleet=None)
        )

    def standings(self, most: int | None = None) -> list[Standing]:
        """The member that differs most comes first."""
        found = np.zeros((len(self), 4))
        names = list(self.slots)
        compare_members(self._rows, self.roster, found)
        self.show_pool()
        places: dict[int, tuple[str, dict[str, str], str]] = {}

        def standing(at: int) -> Standing:
            difference, entry, mean, fleet_mean = found[at].tolist()
            if int(entry) not in places:
                node, row, state = self._network.locate(int(entry))
                places[int(entry)] = node.name, self._network.given(node, row), node.states[state]
            return Standing(
                names[at],
                self.learned[FIRST_MEMBER + at],
                difference,
                *places[int(entry)],
                mean,
                fleet_mean,
            )

        return list(map(standing, np.argsort(-found[:, 0], kind="stable")[:most].tolist()))
