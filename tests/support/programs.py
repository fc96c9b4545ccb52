"""Programs that some tests need and pip cannot install."""

import os
import shutil

import pytest

from tests.support import quick


def program(name, package=None):
    """Its path. Without it the test is skipped, except in CI."""
    if quick.is_on:
        pytest.skip(quick.REASON)
    path = shutil.which(name)
    if path is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"{name} is not on the PATH; on Debian it is in the package {package or name}")
    return path
