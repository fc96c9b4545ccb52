"""The files of machine code. Each ends in its checksum, as damaged code would crash the process."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

_CHECKSUM_SIZE = hashlib.sha256().digest_size


def read(name: str) -> bytes | None:
    """The code in the first undamaged file of that name, if there is one."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            code = data[:-_CHECKSUM_SIZE]
            if hashlib.sha256(code).digest() == data[-_CHECKSUM_SIZE:]:
                return code
    return None


def write(name: str, code: bytes) -> None:
    """Store code in the first folder that takes it. If none does, each process compiles afresh."""
    for folder in _folders():
        temporary = folder / f".{os.urandom(8).hex()}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(code + hashlib.sha256(code).digest())
            temporary.replace(folder / name)
        except OSError:
            with suppress(OSError):
                temporary.unlink()
        else:
            return


def _folders() -> list[Path]:
    """The places that Numba's own cache would try."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen, "beliefstream")]
    folders = [Path(__file__).parent / "__pycache__"]
    with suppress(RuntimeError):  # this user has no home
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(user_cache, "beliefstream"))
    return folders
