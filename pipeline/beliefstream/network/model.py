"""A discrete Bayesian network with a mean and σ for each parameter."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.common.options import Blanks, Fleet, Trust
from beliefstream.network.converters import convert
from beliefstream.network.intervals import Interval

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Gate = Literal["max", "min"]


def neutral_grade(gate: Gate, grades: int) -> int:
    """The grade that leaves a gate unchanged: the first for MAX, the last for MIN."""
    return 0 if gate == "max" else grades - 1


@dataclass(frozen=True)
class Blank:
    """What a node's blank means in a finished case: nothing, a `state`, or something that is learned."""

    state: str | None = None
    informative: bool = False
    given: tuple[str, ...] = ()  # other nodes on which it depends whether the node is recorded


@dataclass(frozen=True)
class Calibration:
    """The shares of the mixture in evaluation/calibration.py, and how often each state has been the label."""

    shares: tuple[float, ...]
    labels: tuple[float, ...]


@dataclass(frozen=True)
class Traits:
    """What a node declares beside its distribution. Changing these is no edit of what was learned."""

    description: str | None = None
    cost: float | None = None  # of observing the node, in any one unit
    observable: bool = True
    window: float | None = None  # the cases that fading remembers; overrules the network's
    frozen: bool = False
    intervals: tuple[Interval, ...] | None = (
        None  # for each state, the raw readings that it stands for
    )
    titles: tuple[str, ...] | None = None  # for each state, another name that cases may use, or ""
    blank: Blank | None = None  # overrules the network's
    calibration: Calibration | None = None
    records: str | None = None  # for a recorder, the node whose blanks it is about


class EffectivePrior(NamedTuple):
    """Beside a node's learned rows: the expert's means and σs, and the counts that they are worth now."""

    mean: Floats
    sigma: Floats
    counts: Floats
    ceiling: Floats


@dataclass(frozen=True, eq=False)
class Node:
    """A variable and its rows of parameters.

    `mean` and `sigma` have one column per state. A table has a row per parent configuration, with the
    last parent varying fastest. A gate has a row for each state of each cause in turn, and then the leak.

    A row's `reference` state takes the remainder (eq. 17). It is no parameter of its own, so its entry
    in `sigma` is 0. The free parameters are exactly those with σ > 0.
    """

    name: str
    states: tuple[str, ...]
    parents: tuple[str, ...]
    gate: Gate | None
    mean: Floats
    sigma: Floats
    reference: Integers
    traits: Traits = field(default_factory=Traits)
    held_prior: EffectivePrior | None = None

    def __post_init__(self) -> None:
        if self.held_prior and self.held_prior.mean.shape != self.mean.shape:
            object.__setattr__(self, "held_prior", None)  # a copy with other rows is its own prior

    def has_effect(self, row: int) -> bool:
        """False for a gate's row that is certain to leave the gate unchanged."""
        if self.gate is None:
            return True
        return bool(np.delete(self.mean[row], neutral_grade(self.gate, len(self.states))).any())


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes in their declared order. `targets` are the nodes whose posteriors a service reports.

    `recorders` hold, for each node whose blank is informative, the chance that it is recorded.
    """

    name: str
    nodes: tuple[Node, ...]
    targets: tuple[str, ...] = ()
    window: float | None = None
    blank: Blanks = Blanks.UNKNOWN
    recorders: tuple[Node, ...] = ()
    trust: Trust = Trust.STATED
    weight_learned: float = 0.0  # of the cases so far, which says when trust is next reviewed
    fleet: Fleet | None = None

    @cached_property
    def index(self) -> dict[str, int]:
        return {node.name: position for position, node in enumerate(self.nodes)}

    @property
    def states(self) -> dict[str, tuple[str, ...]]:
        return {node.name: node.states for node in self.nodes}

    def __getitem__(self, name: str) -> Node:
        return self.nodes[self.index[name]]

    def __repr__(self) -> str:
        return f"<Network {self.name!r} of {len(self.nodes)} nodes>"

    def _repr_svg_(self) -> str | None:
        svg: str | None = convert("to_svg", self)
        return svg

    @staticmethod
    def from_dict(
        spec: Mapping[str, Any], *, ess: float | None = None, floor: float | None = None
    ) -> Network:
        """From a dict in the shape of the network file, with its checks. `ess` and `floor` are as in `load`."""
        network: Network = convert("from_dict", spec, ess, floor)
        return network

    def to_dict(self) -> dict[str, Any]:
        """The content of the network's file, from which `from_dict` makes the same network."""
        content: dict[str, Any] = convert("to_dict", self)
        return content

    def to_frame(self, library: Literal["pandas", "polars"] = "pandas") -> Any:
        """The `parameters`, a row for each."""
        return convert("to_frame", self, library)

    def parents_first(self) -> list[Node]:
        order = TopologicalSorter({node.name: node.parents for node in self.nodes}).static_order()
        return [self[name] for name in order]

    def conditions(self, node: Node) -> Iterator[dict[str, str]]:
        """The `given` of each of the node's rows, in order. It is empty for a root or a leak."""
        if node.gate is None:
            for states in itertools.product(*(self[parent].states for parent in node.parents)):
                yield dict(zip(node.parents, states, strict=True))
        else:
            for cause in node.parents:
                yield from ({cause: state} for state in self[cause].states)
            yield {}

    def flat_parameters(self) -> tuple[Floats, Floats]:
        """New arrays of all means and all σs: node by node, row by row."""
        return (
            np.concatenate([node.mean.ravel() for node in self.nodes]),
            np.concatenate([node.sigma.ravel() for node in self.nodes]),
        )

    @cached_property
    def starts(self) -> Integers:
        """Where each node begins among the flat parameters, and then their number."""
        return np.cumsum([0, *(node.mean.size for node in self.nodes)])

    def by_node(self, flat: Floats) -> list[Floats]:
        """Views of an array laid out like `flat_parameters`, each shaped like its node's means."""
        parts = zip(self.nodes, np.split(flat, self.starts[1:-1]), strict=True)
        return [part.reshape(node.mean.shape) for node, part in parts]

    def locate(self, entry: int) -> tuple[Node, int, int]:
        """The node, row and state of a flat parameter."""
        position = int(np.searchsorted(self.starts, entry, side="right")) - 1
        node = self.nodes[position]
        return node, *divmod(entry - int(self.starts[position]), len(node.states))

    def given(self, node: Node, row: int) -> dict[str, str]:
        return next(itertools.islice(self.conditions(node), row, None))

    def with_parameters(self, mean: Floats, sigma: Floats) -> Network:
        """The same structure with a copy of other `flat_parameters`."""
        parts = zip(self.nodes, self.by_node(mean.copy()), self.by_node(sigma.copy()), strict=True)
        return replace(
            self,
            nodes=tuple(replace(node, mean=means, sigma=sigmas) for node, means, sigmas in parts),
        )


def describe_row(given: dict[str, str], gate: Gate | None = None) -> str:
    if given:
        return "row given " + ", ".join(f"{parent}={state}" for parent, state in given.items())
    return "leak row" if gate else "only row"
