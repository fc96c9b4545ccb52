"""Opens a network for the library, and applies the options that override its file."""

from dataclasses import replace
from os import PathLike

from beliefstream.common.errors import NetworkError, quoted, suggestion
from beliefstream.common.options import Blanks, Fleet, Trust
from beliefstream.io.networks.formats import read_network
from beliefstream.learning.prior.reviewing import as_stated
from beliefstream.learning.rules.feasibility import warn_of_infeasible_sigmas
from beliefstream.network.blanks import with_blanks
from beliefstream.network.model import Network


def load(
    path: str | PathLike[str],
    *,
    ess: float | None = None,
    floor: float | None = None,
    blank: Blanks | str | None = None,
    trust: Trust | str | None = None,
) -> Network:
    """Read a network file: YAML, JSON, .xdsl, .pgmx, .net, .dne, XMLBIF, BIF, DSC or UAI.

    Parameters
    ----------
    path
        The file, which may be gzipped.
    ess
        The equivalent sample size of numbers that state no uncertainty. It replaces the file's
        top-level `ess`, but not that of a node or a row.
    floor
        A small probability that takes the place of zeros, so that they can learn.
    blank, trust
        They replace the file's top-level keys of those names.

    Raises
    ------
    NetworkError
        If the file holds no valid network. The message names the line and a remedy.

    Examples
    --------
    >>> import beliefstream
    >>> beliefstream.load("examples/clinic.yaml")
    <Network 'clinic' of 3 nodes>
    """
    return adjusted(read_network(path, ess, floor), str(path), blank, trust)


def adjusted(
    network: Network, source: str, blank: Blanks | str | None, trust: Trust | str | None
) -> Network:
    """Apply `blank` and `trust` to a network that was just read. Warnings call it `source`."""
    if blank is not None:
        network = with_blanks(network, blank)
    warn_of_infeasible_sigmas(network, source)
    return with_trust(network, trust)


def with_trust(network: Network, trust: Trust | str | None) -> Network:
    """Return the network with another kind of trust, or unchanged if `trust` is None."""
    if trust is None or trust == network.trust:
        return network
    if trust not in tuple(Trust):
        known = [kind.value for kind in Trust]
        raise NetworkError(f"unknown kind of trust {quoted(trust)}. {suggestion(trust, known)}")
    return as_stated(network) if trust == Trust.STATED else replace(network, trust=Trust.LEARNED)


def with_fleet(network: Network, is_fleet: bool, worth: float | None = None) -> Network:
    """Make the network a fleet if `is_fleet`. In any fleet, `worth` replaces the file's own."""
    fleet = network.fleet or (Fleet() if is_fleet else None)
    if not fleet:
        return network
    return replace(network, fleet=replace(fleet, worth=worth or fleet.worth))


def as_network(network: Network | str | PathLike[str]) -> Network:
    """Return the network itself, or load it if a path is given."""
    if isinstance(network, str | PathLike):
        return load(network)
    if not isinstance(network, Network):
        raise NetworkError(
            f"{quoted(network)} is not a network. Give a Network, or the path of a network file"
        )
    return network
