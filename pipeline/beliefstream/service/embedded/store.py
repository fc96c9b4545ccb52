"""The command line's access to a model in a state folder."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from beliefstream.common.errors import BeliefstreamError, quoted, suggestion
from beliefstream.service.embedded.database import Database
from beliefstream.service.stores import ModelStore
from beliefstream.stream.snapshot import Snapshot


class FolderStore(ModelStore):
    """One model in a state folder. Open it with `open_folder_store`."""

    def __init__(self, database: Database, model: str) -> None:
        self._database = database
        self.model = model

    def newest(self) -> Snapshot:
        return Snapshot.from_bytes(self._database.snapshot(self.model) or b"")

    def dead_letters(self) -> Iterator[bytes]:
        start = 0
        while rows := self._database.outcomes("dead_letters", self.model, start, 100):
            yield from (body for _, body in rows)
            start = rows[-1][0] + 1

    def _history_by_slot(self) -> dict[str, Snapshot]:
        return {
            slot: Snapshot.from_bytes(body)
            for slot, body in self._database.history(self.model).items()
        }

    def _append_command(self, body: bytes) -> int:
        return self._database.append(self.model, [body], is_command=True) - 1


@contextmanager
def open_folder_store(folder: Path, model: str) -> Iterator[FolderStore]:
    """Open a state folder for the length of a `with` block, and give a model's store."""
    with closing(Database(folder, create=False)) as database:
        known = database.models()
        if model not in known:
            raise BeliefstreamError(
                f"{folder} holds no model {quoted(model)}. {suggestion(model, known)}"
            )
        yield FolderStore(database, model)
