"""The files of machine code. Each ends in its checksum, as damaged code would crash the process."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

_CHECKSUM_SIZE = hashlib.sha256().digest_size


def find(name: str) -> tuple[Path, bytes] | None:
    """A whole file of that name, and its code."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if hashlib.sha256(code := data[:-_CHECKSUM_SIZE]).digest() == data[-_CHECKSUM_SIZE:]:
                return folder / name, code
    return None


def keep(name: str, code: bytes) -> None:
    """With nowhere to write, each process compiles for itself."""
    for folder in _folders():
        draft = folder / f".{os.urandom(8).hex()}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(code + hashlib.sha256(code).digest())
            draft.replace(folder / name)
        except OSError:
            with suppress(OSError):
                draft.unlink()
        else:
            return


def _folders() -> list[Path]:
    """The places that Numba's own cache would try."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen, "beliefstream")]
    folders = [Path(__file__).parent / "__pycache__"]
    with suppress(RuntimeError):  # this user has no home
        folders.append(
            Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "beliefstream")
        )
    return folders
