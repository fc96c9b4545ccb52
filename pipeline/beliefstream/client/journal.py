"""What `send` remembers of a file until all of it is delivered, so that the same command goes on after a failure."""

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
    """Entries up to the number `confirmed` are stored at `destination`, and those up to `attempted` may be.

    `digest` covers all of those. `file` is the size and time of the log when they were read.
    """

    version: Literal[1] = 1
    run: str = Field(default_factory=lambda: uuid.uuid4().hex[:16])
    destination: str = ""
    confirmed: int = 0
    attempted: int = 0
    digest: str = ""
    file: str = ""


class Journal:
    """With no `path`, it remembers nothing. `file` is as in `Progress`, for the log as it is now."""

    def __init__(self, path: Path | None = None, file: str = "") -> None:
        self.path = path
        self.file = file

    def read(self) -> Progress | None:
        if self.path is None or not self.path.exists():
            return None
        try:
            return Progress.model_validate_json(self.path.read_bytes())
        except (OSError, ValidationError):
            raise BeliefstreamError(
                f"{self.path}, the journal of an unfinished send of this file, is unreadable or from a later release. "
                "Go on with the --run that was printed when it stopped, or send all of the file anew with --again"
            ) from None

    def write(self, progress: Progress) -> None:
        if self.path:
            try:
                with replacing(self.path) as file:
                    file.write(progress.model_dump_json())
            except BeliefstreamError as error:
                self.erase()  # or a later send of this file would be taken for this one
                self.path = None
                _warn(str(error))

    def erase(self) -> None:
        if self.path:
            with suppress(OSError):
                self.path.unlink()


@contextmanager
def open_journal(cases: Path, model: str, sheet: str | None) -> Iterator[Journal]:
    """A pipe has none, as nothing says that it will give the same again. Nor has a second send at the same time.

    The destination is no part of the name: a service that was restarted may have another address.
    """
    journal = Journal()
    with ExitStack() as stack:
        if str(cases) != STANDARD_STREAM and cases.is_file():
            name = sha256(ascii((str(cases.resolve()), model, sheet)).encode()).hexdigest()[:32]
            try:
                folder = (
                    Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
                    / "beliefstream/sends"
                )
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(
                    filelock.FileLock(lock := folder / f"{name}.lock", blocking=False)
                )
                stack.callback(_remove, lock)
                found = cases.stat()
                journal = Journal(
                    folder / f"{name}.json", f"{found.st_size} bytes at {found.st_mtime_ns}"
                )
            except filelock.Timeout:
                _warn(
                    f"another send of {cases} to this model is running, and this one counts apart from it"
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
