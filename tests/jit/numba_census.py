"""Lists the functions and methods of Numba and llvmlite, to tell later whether any was replaced."""

import inspect
import sys

import numba

LIBRARIES = ("numba", "llvmlite")


def take():
    """Each routine, by its owner and its name. A class also lists those that it inherits."""
    numba.njit(lambda: 0)()  # Numba loads much of itself at its first use
    modules = [module for name, module in sys.modules.items() if name.partition(".")[0] in LIBRARIES]
    classes = {
        value
        for module in modules
        for value in vars(module).values()
        if inspect.isclass(value) and value.__module__ == module.__name__
    }
    return {(owner, name): routine for owner in (*modules, *classes) for name, routine in _routines_of(owner).items()}


def replaced_since(census):
    now = {owner: _routines_of(owner) for owner in {owner for owner, _ in census}}
    return [
        f"{owner.__name__}.{name}" for (owner, name), routine in census.items() if now[owner].get(name) is not routine
    ]


def _routines_of(owner):
    members = {}
    for source in reversed(getattr(owner, "__mro__", [owner])):
        if source is not object:
            members |= vars(source)
    return {name: value for name, value in members.items() if inspect.isroutine(value) or isinstance(value, property)}
