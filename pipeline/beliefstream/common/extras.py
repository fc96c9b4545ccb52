"""Optional dependencies, which are imported only by the code that needs them."""

from collections.abc import Iterator
from contextlib import contextmanager

from beliefstream.common.errors import BeliefstreamError


class MissingExtraError(BeliefstreamError, ImportError):
    """A feature needs an optional library that is not installed.

    The message gives the command that installs it, such as `pip install 'beliefstream[pandas]'`. It
    is also an `ImportError`.
    """


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """Turn a failed import within the block into a `MissingExtraError` that names the extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {extra}, and {error.name!r} is not installed. "
            f"Run: pip install 'beliefstream[{extra}]'"
        ) from None
