"""Digests the source that a kernel's code can depend on, so that stale code is never loaded.

Numba freezes the functions and constants that a kernel names into its code, wherever they are
defined. So the digest covers the kernel's module, the modules of the named tuples that it takes,
all that these import from beliefstream, directly or not, and this package.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from beliefstream.jit.arguments import Kind, tuple_classes

_JIT_FOLDER = Path(__file__).parent
_IMPORT_ROOT = _JIT_FOLDER.parent.parent

# Parsing the modules with `ast` would take longer than the rest of a warm start. Neither pattern
# finds a relative import, and beliefstream has none. Both pass over the examples in docstrings.
_FROM_IMPORT = re.compile(r"\n *from (beliefstream[\w.]*) import (\([^)]*\)|.*)")
_PLAIN_IMPORT = re.compile(r"\n *import (beliefstream[\w.]*)")


def digest(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> str:
    """A digest that changes whenever the code of this entry kernel might."""
    hashed = hashlib.sha256(repr((function.__module__, kinds)).encode())
    for path in sorted(files_of(function, kinds)):
        hashed.update(_read(path).encode())
    return hashed.hexdigest()[:16]


def files_of(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> set[Path]:
    """The source files that the code of this entry kernel can depend on."""
    pending = [Path(function.__code__.co_filename), *_JIT_FOLDER.glob("*.py")]
    for tuple_class in tuple_classes(kinds):
        pending += _files_named(tuple_class.__module__)
    found: set[Path] = set()
    while pending:
        path = pending.pop()
        if path not in found:
            found.add(path)
            pending += _imported_by(path)
    return found


@cache
def _imported_by(path: Path) -> list[Path]:
    source = _read(path)
    modules = _PLAIN_IMPORT.findall(source)
    for module, names in _FROM_IMPORT.findall(source):
        modules.append(module)
        # What is imported from a package may be a module too.
        if (_IMPORT_ROOT / module.replace(".", "/")).is_dir():
            modules += [f"{module}.{name}" for name in re.findall(r"\w+", names)]
    return [file for module in modules for file in _files_named(module)]


def _files_named(module: str) -> Iterator[Path]:
    """The file of a module or a package, if there is one by that name."""
    stem = module.replace(".", "/")
    for path in (_IMPORT_ROOT / f"{stem}.py", _IMPORT_ROOT / stem / "__init__.py"):
        if path.is_file():
            yield path


@cache
def _read(path: Path) -> str:
    with suppress(OSError):  # a kernel that was typed into the interpreter has no file
        return path.read_text(encoding="utf-8")
    return ""
