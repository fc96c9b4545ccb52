"""A registry of the functions that convert a `Network` to and from other forms.

`Network` offers `to_dict`, `to_frame` and the like as methods. But their code is built on
`Network`, so this package cannot import it. The top of the library registers each function by its
dotted name instead, and it is imported on first use.
"""

from pkgutil import resolve_name
from typing import Any

_converters: dict[str, str] = {}


def register(**converters: str) -> None:
    """Name the function behind each conversion, as `package.module:function`."""
    _converters.update(converters)


def convert(conversion: str, *arguments: Any) -> Any:
    """Call the function that is registered for a conversion, such as "to_dict"."""
    return resolve_name(_converters[conversion])(*arguments)
