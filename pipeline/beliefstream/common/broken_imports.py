"""Recognizes an error that comes from importing a broken library.

Such an error is no fault of beliefstream's, so users get a remedy in place of a traceback.
"""

import sys
from traceback import walk_tb

_NOT_LIBRARIES = {"beliefstream", "__main__", *sys.stdlib_module_names}
_LONGEST_CAUSE = 200


def describe_broken_import(error: Exception) -> str | None:
    """Give a one-line message if the error arose from importing a library, and otherwise None."""
    libraries = [name for name in _packages_being_imported(error) if name not in _NOT_LIBRARIES]
    if not libraries:
        return None
    cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
    return (
        f"cannot import {libraries[0]} ({type(error).__name__}: {cause}). "
        "Install the tested versions, best in a new environment: run `pip install -c "
        "requirements.lock .` in beliefstream's folder"
    )


def _packages_being_imported(error: Exception) -> list[str]:
    """The packages whose import was under way when the error arose, outermost first.

    The traceback has to tell, since versions that do not fit each other can raise any kind of error
    while a module's body runs.
    """
    frames = (frame for frame, _ in walk_tb(error.__traceback__))
    modules = [
        frame.f_globals.get("__name__", "")
        for frame in frames
        if frame.f_code.co_name == "<module>"
    ]
    if isinstance(error, ImportError):
        modules.append(error.name)  # a module that is missing, or lacks a name, has no frame
    return [module.partition(".")[0] for module in modules if module]
