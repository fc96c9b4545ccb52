"""Lists the public interface from the live objects, in a form that can be frozen and compared.

A listing is nested dicts of facts. A list in it is a set, so order is stated as a `position`. What a caller may
rely on is written as a fact that is present, so that a later listing keeps every promise if it holds every fact.
The one exception is `required`, which is a duty of the caller: it may go, but may not come.
"""

from collections import defaultdict
from enum import Enum

from tests.support import ROOT

FROZEN = ROOT / "tests" / "frozen"
#: A network with one of everything that makes a field appear: a gate, a cost and a zero.
NETWORK = FROZEN / "version-1" / "interface-network.yaml"
CASE = {"fever": "high"}
IMPOSSIBLE_CASE = {"flu": "absent", "test": "positive"}
_NAMES_IN_NETWORK = {"flu", "fever", "test", "absent", "present", "normal", "high", "negative", "positive"}


def surprising_cases():
    """They contradict the prior, drift halfway, and tie the test to the fever, so that reports have much to list."""
    well = {"flu": "absent", "test": "negative", "fever": "normal"}
    feverish = well | {"fever": "high"}
    plain_flu = {"flu": "present", "test": "positive", "fever": "high"}
    silent_flu = well | {"flu": "present"}
    return [well, well, well, plain_flu] * 100 + [feverish, silent_flu, silent_flu, plain_flu, CASE] * 100


def breaks(released, live, place=""):
    """Each way in which the listing `live` breaks a program written against `released`, in words."""
    if isinstance(released, list):
        return [f"{place}: {item} is gone" for item in released if item not in live]
    if not isinstance(released, dict):
        return [] if live == released else [f"{place}: was {released}, and is {live}"]
    found = []
    for name in released | live:
        inner = f"{place} > {name}" if place else name
        if name == "required" and True in (released.get(name), live.get(name)):
            found += [] if name in released else [f"{place}: is now required"]
        elif name not in live:
            found.append(f"{inner}: is gone")
        elif name in released:
            found += breaks(released[name], live[name], inner)
        elif isinstance(live[name], dict) and live[name].get("required") is True:
            found.append(f"{inner}: is new and required")
    return found


def default_or_required(default, required):
    return (
        {"required": True} if required else {"default": repr(default.value if isinstance(default, Enum) else default)}
    )


def fields(*values):
    """The keys in some JSON values, nested as they are there. A key that the network names is listed as `*`."""
    if lists := [it for it in values if isinstance(it, list)]:
        return fields(*(item for it in lists for item in it))
    values_by_key = defaultdict(list)
    for key, value in (item for it in values if isinstance(it, dict) for item in it.items()):
        # The keys under `given` are names of nodes, whichever network it is.
        values_by_key["*" if key in _NAMES_IN_NETWORK else key].append(None if key == "given" else value)
    return {key: fields(*inner) for key, inner in values_by_key.items()}
