"""Other libraries are extras, imported only by what needs them."""

from collections.abc import Iterator
from contextlib import contextmanager

from beliefstream.common.errors import BeliefstreamError


class MissingExtraError(BeliefstreamError, ImportError):
    """A library that beliefstream does not install by itself is needed."""


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """Around the imports of an extra, which is named like its module."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {extra}, and {error.name!r} is not installed. Run: pip install 'beliefstream[{extra}]'"
        ) from None
