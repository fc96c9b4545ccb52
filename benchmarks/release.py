"""The last release, taken from the project's history, and today's code: each as the environment of a process."""

import atexit
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

RELEASE = "6c0a20b"


class Version(NamedTuple):
    environment: dict[str, str]

    def call(self, line: Sequence[str | Path]) -> None:
        done = subprocess.run(line, capture_output=True, text=True, env=self.environment)
        if done.returncode:
            raise SystemExit(f"{' '.join(map(str, line))} failed: {done.stderr}")

    def caching_in(self, folder: Path) -> "Version":
        return Version(self.environment | {"NUMBA_CACHE_DIR": str(folder)})


# Python may keep our bytecode, as an installed package has it and the libraries beside it do.
TODAY = Version({name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"})


@cache
def release() -> Version:
    """It shares today's libraries. A kernel is cached under its source's digest, so they can share a cache too."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    line = ["git", "archive", "--output", str(folder / "release.tar"), RELEASE, "pipeline"]
    if not shutil.which("git") or subprocess.run(line, cwd=Path(__file__).parent.parent).returncode:
        raise SystemExit(f"this part measures against commit {RELEASE}. Run it in a git clone with its whole history")
    shutil.unpack_archive(folder / "release.tar", folder, filter="data")
    return Version(TODAY.environment | {"PYTHONPATH": str(folder / "pipeline")})
