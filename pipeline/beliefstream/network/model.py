"""A discrete Bayesian network, with a mean and a standard deviation (σ) for each parameter.

These classes are plain, frozen data. Files are read in `io/networks/`, and checked in
`assembly.py`. Learning works on flat arrays of the parameters, and makes a new `Network` of them.
"""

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
    """The position of the state that leaves a gate unchanged: first for MAX, last for MIN.

    A gate's states are ordered, so the paper calls them grades.
    """
    return 0 if gate == "max" else grades - 1


@dataclass(frozen=True)
class Blank:
    """What it means that a finished case has no value for a node. By default it means nothing.

    Attributes
    ----------
    state
        The state that a blank stands for, if it stands for one.
    informative
        Whether the chance of a blank depends on the node's state, and is learned.
    given
        Other nodes on which that chance depends.
    """

    state: str | None = None
    informative: bool = False
    given: tuple[str, ...] = ()


@dataclass(frozen=True)
class Calibration:
    """What has been learned about how sure a target's posterior should be.

    Attributes
    ----------
    shares
        The weights of the five components of the mixture in `evaluation/calibration.py`.
    labels
        For each state, how often it has been the label.
    """

    shares: tuple[float, ...]
    labels: tuple[float, ...]


@dataclass(frozen=True)
class Traits:
    """What a node declares beside its distribution.

    Changing a trait does not count as an edit of what the node has learned.

    Attributes
    ----------
    description
        Free text for people.
    cost
        The cost of observing the node, in any unit that all nodes share.
    observable
        False for a node that nobody can observe, so that it is never proposed as the next test.
    window
        The number of cases that fading remembers. It overrules the network's `window`.
    frozen
        True for a node that does not learn.
    intervals
        For each state, the range of raw readings that it stands for.
    titles
        For each state, another name that cases may use, or "".
    blank
        What a missing value means. It overrules the network's `blank`.
    calibration
        For a target, the correction of its posterior that was learned from labels.
    records
        For a recorder (see `Network.recorders`), the node whose blanks it models.
    """

    description: str | None = None
    cost: float | None = None
    observable: bool = True
    window: float | None = None
    frozen: bool = False
    intervals: tuple[Interval, ...] | None = None
    titles: tuple[str, ...] | None = None
    blank: Blank | None = None
    calibration: Calibration | None = None
    records: str | None = None


class EffectivePrior(NamedTuple):
    """The expert's prior for a node, and what it is worth after the cases so far.

    It is kept beside the learned rows under `trust: learned`, so that the prior can be weighed
    again. Each array has the rows and columns of `Node.mean`.

    Attributes
    ----------
    mean, sigma
        The parameters as the expert stated them.
    counts
        The prior's part in each learned parameter. A last axis holds two counts of cases: for the
        state, and against it.
    ceiling
        The σ up to which fading may widen each parameter.
    """

    mean: Floats
    sigma: Floats
    counts: Floats
    ceiling: Floats


@dataclass(frozen=True, eq=False)
class Node:
    """A discrete variable, and its distribution given its parents.

    The distribution is a table or a gate, and either is stored as rows with a column for each
    state. A table has a row for each configuration of the parents, with the last parent varying
    fastest. A gate has a row for each state of each parent (its causes) in turn, and then the leak,
    which stands for all causes that are not modelled.

    Attributes
    ----------
    name
        The variable's name, unique in its network.
    states
        The names of its states. A gate's run from the lowest grade to the highest.
    parents
        The names of its parents.
    gate
        "max" or "min" for a noisy gate, and None for a table.
    mean
        The mean of each probability, of shape (rows, states). Each row sums to 1.
    sigma
        The standard deviation of each probability, of the same shape. The free parameters, which
        are those that learn, are exactly those with σ > 0.
    reference
        For each row, the position of the state that takes the remainder (eq. 17). That state is no
        parameter of its own, so its entry in `sigma` is 0.
    traits
        All else that the node declares.
    effective_prior
        Under `trust: learned`, the effective prior behind the learned rows.
    """

    name: str
    states: tuple[str, ...]
    parents: tuple[str, ...]
    gate: Gate | None
    mean: Floats
    sigma: Floats
    reference: Integers
    traits: Traits = field(default_factory=Traits)
    effective_prior: EffectivePrior | None = None

    def __post_init__(self) -> None:
        # A copy that `replace` gave rows of another shape is its own prior.
        if self.effective_prior and self.effective_prior.mean.shape != self.mean.shape:
            object.__setattr__(self, "effective_prior", None)

    @property
    def held_prior(self) -> EffectivePrior | None:
        """`effective_prior`, under the name that release 6c0a20b had for it."""
        return self.effective_prior

    def has_effect(self, row: int) -> bool:
        """Tell whether a row can influence the node.

        Parameters
        ----------
        row
            The row's position in `mean`.

        Returns
        -------
        bool
            False only for a gate's row that is certain to leave the gate unchanged.
        """
        if self.gate is None:
            return True
        neutral = neutral_grade(self.gate, len(self.states))
        other_grades = np.delete(self.mean[row], neutral)
        return bool(other_grades.any())


@dataclass(frozen=True, eq=False)
class Network:
    """A discrete Bayesian network, in which each probability has a mean and a σ.

    Make one with `beliefstream.load` or `Network.from_dict`, which check it. The constructor checks
    nothing. Learning never changes a network: a `Learner` gives a new one as its `network`.

    Attributes
    ----------
    name
        The network's name, which a service uses as the model's name.
    nodes
        The nodes, in the order in which they were declared.
    targets
        The names of the nodes whose posteriors results carry.
    window
        The number of cases that fading remembers. With None, nothing is forgotten.
    blank
        What a missing value means, for each observable leaf that is no target.
    recorders
        For each node whose blank is informative, an extra child that holds the chance that the node
        is recorded. They are not among `nodes`.
    trust
        Whether the cases may change what the expert's numbers are worth.
    weight_learned
        Under `trust: learned`, the total weight of the cases so far. It says when the prior is next
        reviewed.
    fleet
        The fleet's settings, if each member gets a model of its own.

    Examples
    --------
    >>> from beliefstream import Network
    >>> flu = {"name": "flu", "states": ["no", "yes"], "rows": [{"p": {"yes": "10±2%"}}]}
    >>> fever = {
    ...     "name": "fever",
    ...     "states": ["no", "yes"],
    ...     "parents": ["flu"],
    ...     "rows": [
    ...         {"given": {"flu": "no"}, "p": {"yes": 0.05}},
    ...         {"given": {"flu": "yes"}, "p": {"yes": "30/40"}},
    ...     ],
    ... }
    >>> network = Network.from_dict({"name": "clinic", "nodes": [flu, fever]})
    >>> network
    <Network 'clinic' of 2 nodes>
    >>> network.states
    {'flu': ('no', 'yes'), 'fever': ('no', 'yes')}

    A node has a row for each configuration of its parents, and a column for each state.

    >>> node = network["fever"]
    >>> list(network.conditions(node))
    [{'flu': 'no'}, {'flu': 'yes'}]
    >>> node.mean.tolist()
    [[0.95, 0.05], [0.25, 0.75]]
    >>> network["flu"].sigma.tolist()
    [[0.0, 0.02]]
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
        """The position of each node in `nodes`, by its name."""
        return {node.name: position for position, node in enumerate(self.nodes)}

    @property
    def states(self) -> dict[str, tuple[str, ...]]:
        """The states of each node, by its name."""
        return {node.name: node.states for node in self.nodes}

    def __getitem__(self, name: str) -> Node:
        """Look a node up by its name. An unknown name raises `KeyError`."""
        return self.nodes[self.index[name]]

    def __repr__(self) -> str:
        return f"<Network {self.name!r} of {len(self.nodes)} nodes>"

    def _repr_svg_(self) -> str | None:
        """Draw the graph in a notebook, unless it is too large."""
        svg: str | None = convert("to_svg", self)
        return svg

    @staticmethod
    def from_dict(
        spec: Mapping[str, Any], *, ess: float | None = None, floor: float | None = None
    ) -> Network:
        """Build a network from a dict in the shape of the network file, with the file's checks.

        Parameters
        ----------
        spec
            The content of a network file: `nodes`, and optionally `name`, `targets` and the other
            top-level keys.
        ess
            The equivalent sample size of numbers that state no uncertainty. It replaces the
            top-level `ess` of `spec`, but not that of a node or a row.
        floor
            A small probability that takes the place of zeros, so that they can learn.

        Returns
        -------
        Network

        Raises
        ------
        NetworkError
            If `spec` is no valid network. The message names the place and a remedy.

        Examples
        --------
        One state of each row may be left out. It takes the remainder.

        >>> from beliefstream import Network
        >>> coin = {"name": "coin", "states": ["heads", "tails"], "rows": [{"p": {"heads": 0.5}}]}
        >>> network = Network.from_dict({"nodes": [coin]}, ess=24)
        >>> network["coin"].mean.tolist()
        [[0.5, 0.5]]
        >>> network["coin"].sigma.round(3).tolist()
        [[0.1, 0.0]]
        """
        network: Network = convert("from_dict", spec, ess, floor)
        return network

    def to_dict(self) -> dict[str, Any]:
        """Give the content of the network's file, as plain dicts and lists.

        Returns
        -------
        dict
            Data that JSON can hold, from which `from_dict` makes the same network.
        """
        content: dict[str, Any] = convert("to_dict", self)
        return content

    def to_frame(self, library: Literal["pandas", "polars"] = "pandas") -> Any:
        """Give the parameters as a data frame.

        Parameters
        ----------
        library
            The library whose `DataFrame` is wanted.

        Returns
        -------
        DataFrame
            A row for each item of `beliefstream.parameters`, with the columns `node`, `given`,
            `state`, `mean`, `sigma` and `reference`.

        Raises
        ------
        MissingExtraError
            If the library is not installed.
        """
        return convert("to_frame", self, library)

    def parents_first(self) -> list[Node]:
        """Sort the nodes topologically.

        Returns
        -------
        list of Node
            Every node, each after all of its parents.
        """
        parents = {node.name: node.parents for node in self.nodes}
        return [self[name] for name in TopologicalSorter(parents).static_order()]

    def conditions(self, node: Node) -> Iterator[dict[str, str]]:
        """Say on which states of the parents each of a node's rows is conditioned.

        Parameters
        ----------
        node
            One of the network's nodes or recorders.

        Yields
        ------
        dict
            For each row in order, a state by the parent's name. A table's row names every parent,
            and a gate's row one. The dict is empty for a root's row and for a leak.
        """
        if node.gate is None:
            parent_states = [self[parent].states for parent in node.parents]
            for states in itertools.product(*parent_states):
                yield dict(zip(node.parents, states, strict=True))
        else:
            for cause in node.parents:
                for state in self[cause].states:
                    yield {cause: state}
            yield {}

    def flat_parameters(self) -> tuple[Floats, Floats]:
        """Copy the parameters of all `nodes` into two flat arrays.

        Returns
        -------
        mean, sigma : numpy.ndarray
            The entries of each node in turn, row by row.
        """
        return (
            np.concatenate([node.mean.ravel() for node in self.nodes]),
            np.concatenate([node.sigma.ravel() for node in self.nodes]),
        )

    @cached_property
    def starts(self) -> Integers:
        """The offset of each node in the flat parameters, followed by their total number."""
        sizes = [node.mean.size for node in self.nodes]
        return np.cumsum([0, *sizes])

    def by_node(self, flat: Floats) -> list[Floats]:
        """Split a flat array into a part for each node.

        Parameters
        ----------
        flat
            An array that is laid out like those of `flat_parameters`.

        Returns
        -------
        list of numpy.ndarray
            Views of `flat`, each shaped like its node's `mean`.
        """
        parts = zip(self.nodes, np.split(flat, self.starts[1:-1]), strict=True)
        return [part.reshape(node.mean.shape) for node, part in parts]

    def locate(self, entry: int) -> tuple[Node, int, int]:
        """Find the parameter at a position of the flat arrays.

        Parameters
        ----------
        entry
            A position in the arrays of `flat_parameters`.

        Returns
        -------
        node : Node
            The node that the parameter belongs to.
        row, state : int
            The parameter's position in that node's `mean`.
        """
        position = int(np.searchsorted(self.starts, entry, side="right")) - 1
        node = self.nodes[position]
        offset = entry - int(self.starts[position])
        row, state = divmod(offset, len(node.states))
        return node, row, state

    def given(self, node: Node, row: int) -> dict[str, str]:
        """Say on which states of the parents one row is conditioned.

        Parameters
        ----------
        node
            One of the network's nodes or recorders.
        row
            The row's position in the node's `mean`.

        Returns
        -------
        dict
            That row's item of `conditions`.
        """
        return next(itertools.islice(self.conditions(node), row, None))

    def with_parameters(self, mean: Floats, sigma: Floats) -> Network:
        """Make a network of the same structure, with other parameters.

        Parameters
        ----------
        mean, sigma
            Arrays that are laid out like those of `flat_parameters`. They are copied, and not
            checked.

        Returns
        -------
        Network
        """
        means = self.by_node(mean.copy())
        sigmas = self.by_node(sigma.copy())
        nodes = tuple(
            replace(node, mean=node_mean, sigma=node_sigma)
            for node, node_mean, node_sigma in zip(self.nodes, means, sigmas, strict=True)
        )
        return replace(self, nodes=nodes)


def describe_row(given: dict[str, str], gate: Gate | None = None) -> str:
    """Name a row in a message, as in "row given flu=yes" or "leak row"."""
    if given:
        return "row given " + ", ".join(f"{parent}={state}" for parent, state in given.items())
    return "leak row" if gate else "only row"
