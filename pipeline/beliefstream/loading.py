"""The library's way to open a network."""

from os import PathLike

from beliefstream.learning.feasibility import warn_of_infeasible_sigmas
from beliefstream.network.model import Network
from beliefstream.network_files.formats import read_network


def load(path: str | PathLike[str], *, ess: float | None = None, floor: float | None = None) -> Network:
    """Read a network file: YAML, JSON, .xdsl, .pgmx, .net, .dne, XMLBIF or BIF, gzipped or not.

    `ess` is the experience behind numbers that state no uncertainty. It replaces the file's top-level
    `ess`, but not that of a node or a row. `floor` takes the place of zeros, so that they can learn.
    """
    network = read_network(path, ess, floor)
    warn_of_infeasible_sigmas(network, str(path))
    return network
