"""The journal in which `send` records how far it has got with a file.

It lets the same command go on after a failure, and is erased once the whole file is delivered.
"""

import os
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Literal

import filelock
from pydantic import BaseModel, Field, ValidationError

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning
from beliefstream.common.files import STANDARD_STREAM, replacing


class Progress(BaseModel):
    """How far one run of `send` has got.

    The log's entries up to the number `confirmed` are stored at `destination`, and those up to
    `attempted` may be. `digest` is a hash of the events up to `attempted`. `file` gives the log's
    size and modification time when they were read.
    """

    version: Literal[1] = 1
    run: str = Field(default_factory=lambda: uuid.uuid4().hex[:16])
    destination: str = ""
    confirmed: int = 0
    attempted: int = 0
    digest: str = ""
    file: str = ""


class Journal:
    """Keeps a `Progress` in the file at `path`. With no path, it remembers nothing.

    `file` gives the log's present size and modification time, in the form of `Progress.file`.
    """

    def __init__(self, path: Path | None = None, file: str = "") -> None:
        self.path = path
        self.file = file

    def read(self) -> Progress | None:
        """The progress of an unfinished send, or None if there is none."""
        if self.path is None or not self.path.exists():
            return None
        try:
            return Progress.model_validate_json(self.path.read_bytes())
        except (OSError, ValidationError):
            raise BeliefstreamError(
                f"{self.path}, the journal of an unfinished send of this file, "
                "is unreadable or from a later release. "
                "Go on with the --run that was printed when it stopped, "
                "or send all of the file anew with --again"
            ) from None

    def write(self, progress: Progress) -> None:
        """Record the progress. If that fails, warn, and keep no journal from then on."""
        if self.path:
            try:
                with replacing(self.path) as file:
                    file.write(progress.model_dump_json())
            except BeliefstreamError as error:
                self.erase()  # or a later send of this file would be taken for this one
                self.path = None
                _warn(str(error))

    def erase(self) -> None:
        """Remove the journal's file, if there is one."""
        if self.path:
            with suppress(OSError):
                self.path.unlink()


@contextmanager
def open_journal(cases: Path, model: str, sheet: str | None) -> Iterator[Journal]:
    """Lock and give the journal for sending this file to this model.

    A pipe gets a journal that remembers nothing, because it may not give the same cases again. So
    does a second send of the same file while the first is running.

    The journal's name does not depend on the destination, because a restarted service may have
    another address.
    """
    journal = Journal()
    with ExitStack() as stack:
        if str(cases) != STANDARD_STREAM and cases.is_file():
            name = sha256(ascii((str(cases.resolve()), model, sheet)).encode()).hexdigest()[:32]
            try:
                state_home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
                folder = state_home / "beliefstream/sends"
                folder.mkdir(parents=True, exist_ok=True)
                lock = folder / f"{name}.lock"
                stack.enter_context(filelock.FileLock(lock, blocking=False))
                stack.callback(_remove, lock)
                stat = cases.stat()
                size_and_time = f"{stat.st_size} bytes at {stat.st_mtime_ns}"
                journal = Journal(folder / f"{name}.json", size_and_time)
            except filelock.Timeout:
                _warn(
                    f"another send of {cases} to this model is running, "
                    "and this one counts apart from it"
                )
            except (OSError, RuntimeError) as error:
                _warn(f"cannot keep a journal under XDG_STATE_HOME or the home folder: {error}")
        yield journal


def _remove(lock: Path) -> None:
    with suppress(OSError):  # Windows removes it on release
        lock.unlink()


def _warn(cause: str) -> None:
    outlook = "If this send fails, it can go on only with the --run that it then prints"
    warnings.warn(f"{cause}. {outlook}", BeliefstreamWarning, stacklevel=3)
