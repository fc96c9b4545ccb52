"""The members of a fleet. They share one engine, whose rows hold the pool between batches."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from beliefstream.common.options import Fleet, Rule, Trust
from beliefstream.jit.simd import vectors
from beliefstream.learning.fleet.member_rows import (
    DISTANCE,
    FIRST_MEMBER,
    NEWCOMER,
    POOL,
    Roster,
    compare_members,
    load_slot,
)
from beliefstream.learning.prior.counts import MOST_COUNTED
from beliefstream.learning.prior.sufficient_stats import PriorLedger, per_row
from beliefstream.learning.rules.row import LEAST_OF_PRIOR, Rows
from beliefstream.network.blanks import folded
from beliefstream.network.model import Floats, Network

# Every snapshot holds all members' counts, so their size has a cap as well as their number.
MAX_MEMBERS_BYTES = 256 * 2**20
_BYTES_PER_FREE_PARAMETER = 16  # two counts


@dataclass(frozen=True, slots=True)
class Standing:
    """How far a member is from the rest of its fleet, and in which parameter it is furthest.

    `difference` is in σs of the member's prior. `mean` is the member's mean of that parameter, and
    `fleet_mean` that of the others.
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
    """Gives each member a slot in the roster, and loads members into the engine's `rows`."""

    def __init__(self, network: Network, rows: Rows, ledger: PriorLedger, fleet: Fleet) -> None:
        self._network = network
        self._rows = rows
        sticks = ledger.sticks
        stated_size = sticks.sample_sizes(ledger.stated)
        is_frozen = per_row(network, sticks, [node.traits.frozen for node in network.nodes])
        can_move = ~is_frozen & (stated_size < MOST_COUNTED)
        stops = np.append(sticks.first, len(sticks.entries))[1:]
        spans = np.stack([sticks.rows, sticks.first, stops], axis=1)
        fixed = np.where(rows.sigma > 0, 0.0, rows.mean)
        fixed[sticks.references] = 0.0
        divisor = np.maximum(stated_size, 1)[sticks.row, None]
        bytes_per_member = _BYTES_PER_FREE_PARAMETER * max(len(sticks.entries), 1)
        #: The most members that the whole fleet may have.
        self.most = fleet.max_members
        #: The most members that fit into this engine.
        self.room = min(fleet.max_members, MAX_MEMBERS_BYTES // bytes_per_member)
        self.roster = Roster(
            own=np.zeros((FIRST_MEMBER, len(sticks.entries), 2)),
            total=ledger.added(rows.mean, rows.sigma).counts[sticks.entries],
            effective_prior=ledger.effective_prior,
            least=LEAST_OF_PRIOR * ledger.stated[sticks.entries] / divisor,
            entries=sticks.entries,
            spans=np.ascontiguousarray(spans[can_move]),
            mass=1 - np.add.reduceat(fixed, rows.start[:-1])[sticks.rows[can_move]],
            rate=1 / ledger.window[can_move],
            loaded=np.zeros((2, len(rows.mean))),
            prior_size=np.zeros(np.count_nonzero(can_move)),
            scratch=vectors(2, len(rows.entries), 2),
            worth=float(fleet.worth),
            is_dirichlet=int(ledger.rule == Rule.DIRICHLET),
        )
        self.slots: dict[str, int] = {}
        #: For each slot, the cases that it has learned.
        self.learned = [0] * FIRST_MEMBER

    def __len__(self) -> int:
        return len(self.slots)

    def slot(self, name: str | None) -> int:
        """A member's slot. None stands for the pool, and an unknown name gets the newcomer's."""
        return POOL if name is None else self.slots.get(name, NEWCOMER)

    def add(self, names: Iterable[str]) -> None:
        """Give new members the next slots. This may replace `roster` by a larger one."""
        for name in names:
            self.slots[name] = len(self.learned)
            self.learned.append(0)
        own = self.roster.own
        if len(self.learned) > len(own):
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
        own[start : start + len(slots)] = kept
        self.learned[start:] = [self.learned[slot] for slot in slots]
        self.slots |= {name: slot for slot, name in enumerate(names, start)}

    def put_back(self, slot: int, counts: Floats, learned: int) -> int:
        """Restore a member's earlier counts, in the pool too. Return how many cases that undid."""
        roster = self.roster
        roster.total[:] += counts - roster.own[slot]
        undone = self.learned[slot] - learned
        roster.own[slot] = counts
        self.learned[slot] = learned
        self.load_pool()
        return undone

    def load_pool(self) -> None:
        """Load the pool into the engine's rows."""
        load_slot(self._rows, self.roster, POOL)

    @contextmanager
    def loaded(self, name: str | None) -> Iterator[None]:
        """Load a member into the engine's rows for the length of a `with` block."""
        load_slot(self._rows, self.roster, self.slot(name))
        try:
            yield
        finally:
            self.load_pool()

    def network_of(self, name: str) -> Network:
        """A member's model as a plain network, which is no fleet and has no record of a prior."""
        with self.loaded(name):
            network = self._network.with_parameters(self._rows.mean, self._rows.sigma)
        nodes = tuple(replace(node, effective_prior=None) for node in network.nodes)
        return folded(
            replace(network, nodes=nodes, trust=Trust.STATED, weight_learned=0.0, fleet=None)
        )

    def standings(self, most: int | None = None) -> list[Standing]:
        """The standings of up to `most` members. The one that differs most comes first."""
        found = np.zeros((len(self), 4))
        names = list(self.slots)
        compare_members(self._rows, self.roster, found)
        self.load_pool()
        places: dict[int, tuple[str, dict[str, str], str]] = {}

        standings = []
        for member in np.argsort(-found[:, DISTANCE], kind="stable")[:most].tolist():
            difference, entry, mean, fleet_mean = found[member].tolist()
            entry = int(entry)
            if entry not in places:
                node, row, state = self._network.locate(entry)
                places[entry] = (node.name, self._network.given(node, row), node.states[state])
            node_name, given, state_name = places[entry]
            standings.append(
                Standing(
                    name=names[member],
                    learned=self.learned[FIRST_MEMBER + member],
                    difference=difference,
                    node=node_name,
                    given=given,
                    state=state_name,
                    mean=mean,
                    fleet_mean=fleet_mean,
                )
            )
        return standings
