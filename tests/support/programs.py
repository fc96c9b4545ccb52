"""Programs that some tests need and pip cannot install."""

import os
import shutil

import pytest


def program(name, package=None):
    """Its path. Without it the test is skipped, except in CI."""
    path = shutil.which(name)
    if path is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"{name} is not on the PATH; on Debian it is in the package {package or name}")
    return path
