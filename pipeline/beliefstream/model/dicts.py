"""A network as plain dicts and lists, in the shape of the native file."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from beliefstream.common.errors import NetworkError, quoted
from beliefstream.io.networks.document import MAX_DEPTH, Map
from beliefstream.io.networks.native import from_document, to_document
from beliefstream.learning.rules.feasibility import warn_of_infeasible_sigmas
from beliefstream.network.model import Network


def network_from_dict(
    spec: Mapping[str, Any], ess: float | None = None, floor: float | None = None
) -> Network:
    """Build a network from the content of a native file. `ess` and `floor` are as in `load`."""
    if not isinstance(spec, Mapping):
        raise NetworkError(
            f"{quoted(spec)} is not a network. Give a dict with `nodes`, or open a file with load()"
        )
    network = from_document(_as_parsed(spec, 0), "network", ess, floor)
    warn_of_infeasible_sigmas(network, network.name)
    return network


def network_to_dict(network: Network) -> dict[str, Any]:
    """Return the content of the network's native file, as plain dicts and lists."""
    return dict(json.loads(json.dumps(to_document(network))))


def _as_parsed(value: Any, depth: int) -> Any:
    """Convert a value to the form that the file's parser gives, in which every scalar is text."""
    if depth > MAX_DEPTH:
        raise NetworkError(
            f"the dict is nested more than {MAX_DEPTH} deep. Check that it does not hold itself"
        )
    if isinstance(value, Mapping):
        entries = Map({_text(key): _as_parsed(item, depth + 1) for key, item in value.items()})
        if len(entries) < len(value):
            raise NetworkError(f"two keys of {quoted(value)} are the same as text. Remove one")
        return entries
    if isinstance(value, set | frozenset):
        raise NetworkError(f"the set {quoted(value)} has no order. Give a list")
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_as_parsed(item, depth + 1) for item in value]
    return None if value is None else _text(value)


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool | np.bool_) else str(value)
