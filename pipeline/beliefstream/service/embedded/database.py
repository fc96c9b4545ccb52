"""The embedded service's storage: one SQLite file in the state folder.

Every write is a transaction that is synced to disk.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal

from beliefstream.common.errors import BeliefstreamError
from beliefstream.service.host import PendingSnapshot
from beliefstream.service.service import StorageError
from beliefstream.stream.events import Command, Event
from beliefstream.stream.outcomes import Outcomes, serialize

VERSION = 1
FILE_NAME = "state.sqlite"
# How many of its newest results, and of its newest dead letters, each model keeps.
KEPT_OUTCOMES = 100_000
_BATCH_BYTES = 16 * 2**20

OutcomeTable = Literal["results", "dead_letters"]
_OUTCOME_TABLES: tuple[OutcomeTable, ...] = ("results", "dead_letters")

# Despite its name, the column `is_rollback` marks a command of any kind.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE logs (model TEXT PRIMARY KEY, next_position INTEGER NOT NULL);
CREATE TABLE events (
    model TEXT, position INTEGER, is_rollback INTEGER NOT NULL, body BLOB NOT NULL,
    PRIMARY KEY (model, position)
);
CREATE TABLE snapshots (model TEXT PRIMARY KEY, body BLOB NOT NULL);
CREATE TABLE history (model TEXT, slot TEXT, body BLOB NOT NULL, PRIMARY KEY (model, slot));
CREATE TABLE results (model TEXT NOT NULL, position INTEGER NOT NULL, body BLOB NOT NULL);
CREATE TABLE dead_letters (model TEXT NOT NULL, position INTEGER NOT NULL, body BLOB NOT NULL);
CREATE INDEX results_by_position ON results (model, position);
CREATE INDEX dead_letters_by_position ON dead_letters (model, position);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Database:
    """Stores each model's log, snapshot, history, results and dead letters.

    Use it from one thread at a time. A failure of SQLite is raised as a `StorageError`.
    """

    def __init__(self, folder: Path, *, create: bool) -> None:
        self._path = folder / FILE_NAME
        if not create and not self._path.is_file():
            raise BeliefstreamError(
                f"{folder} holds no state. Give the folder that `serve --state` used"
            )
        with self._failures():
            self._db = sqlite3.connect(
                self._path, timeout=30, isolation_level=None, check_same_thread=False
            )
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version != VERSION and not (create and version == 0):
                raise BeliefstreamError(
                    f"{self._path} has version {version}, "
                    f"and this release reads version {VERSION}. "
                    "Upgrade beliefstream, or check the path"
                )
            # On macOS a plain sync stops at the drive's cache.
            self._db.executescript(
                "PRAGMA fullfsync = ON; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                "PRAGMA journal_size_limit = 67108864"
            )
            if version == 0:
                self._db.executescript(_SCHEMA)

    def close(self) -> None:
        """Close the file."""
        self._db.close()

    def append(self, model: str, payloads: Sequence[bytes], is_command: bool = False) -> int:
        """Add events to a model's log, and return the position after the last."""
        with self._transaction():
            start = self.log_ends().get(model, 0)
            rows = (
                (model, position, is_command, body) for position, body in enumerate(payloads, start)
            )
            self._db.executemany("INSERT INTO events VALUES (?, ?, ?, ?)", rows)
            self._db.execute("REPLACE INTO logs VALUES (?, ?)", (model, start + len(payloads)))
        return start + len(payloads)

    def log_ends(self) -> dict[str, int]:
        """For each model, the position that its next event will get."""
        with self._failures():
            return dict(self._db.execute("SELECT model, next_position FROM logs"))

    def events(self, model: str, start: int, count: int) -> list[Event]:
        """Read up to `count` events from position `start` on, or fewer if they are large."""
        query = """
            SELECT position, is_rollback, body FROM events
            WHERE model = ? AND position >= ? ORDER BY position LIMIT ?"""
        events = []
        size = 0
        with self._failures(), closing(self._db.execute(query, (model, start, count))) as rows:
            for position, is_command, body in rows:
                events.append(Event(position, Command(body) if is_command else body))
                size += len(body)
                if size > _BATCH_BYTES:
                    break
        return events

    def add_outcomes(self, model: str, start: int, end: int, outcomes: Outcomes) -> None:
        """Store the outcomes of the positions from `start` up to `end`.

        They replace any that were stored for those positions before a crash.
        """
        results = [
            (model, position, text)
            for group in outcomes.results
            for position, text in zip(group.cases.position, group.to_json(), strict=True)
        ]
        letters = [(model, letter.position, serialize(letter)) for letter in outcomes.dead_letters]
        with self._transaction():
            for table, rows in zip(_OUTCOME_TABLES, (results, letters), strict=True):
                self._db.execute(
                    f"DELETE FROM {table} WHERE model = ? AND position >= ? AND position < ?",
                    (model, start, end),
                )
                self._db.executemany(f"INSERT INTO {table} VALUES (?, ?, ?)", rows)

    def outcomes(
        self, table: OutcomeTable, model: str, start: int, count: int
    ) -> list[tuple[int, bytes]]:
        """Read about `count` results or dead letters from `start` on, each with its position.

        There may be more than `count`, because the outcomes of one position are never split.
        """
        query = f"""
            SELECT position, body FROM {table}
            WHERE model = :model AND position >= :start AND position <= (
                SELECT max(position) FROM (
                    SELECT position FROM {table}
                    WHERE model = :model AND position >= :start ORDER BY position LIMIT :count
                )
            ) ORDER BY position, rowid"""
        with self._failures():
            return self._db.execute(
                query, {"model": model, "start": start, "count": count}
            ).fetchall()

    def save(self, snapshot: PendingSnapshot) -> None:
        """Store a snapshot and its copies for the history, in one transaction.

        The same transaction drops the events that the snapshot covers, and the oldest outcomes.
        """
        model = snapshot.model
        with self._transaction():
            self._replace("snapshots", [model], snapshot.data)
            for slot, copy in snapshot.history.items():
                self._replace("history", [model, slot], copy)
            self._db.execute(
                "DELETE FROM events WHERE model = ? AND position < ?", (model, snapshot.position)
            )
            for table in _OUTCOME_TABLES:
                oldest_kept = f"""
                    SELECT position FROM {table} WHERE model = ?1
                    ORDER BY position DESC LIMIT 1 OFFSET ?2"""
                self._db.execute(
                    f"DELETE FROM {table} WHERE model = ?1 AND position < ({oldest_kept})",
                    (model, KEPT_OUTCOMES - 1),
                )

    def _replace(
        self, table: Literal["snapshots", "history"], key: Sequence[str], body: bytearray
    ) -> None:
        """Insert or replace the row that has this key.

        The row is made with a blob of zeros, and the body is then written into it. SQLite would
        copy the body twice in memory if it were passed as a parameter.
        """
        statement = f"REPLACE INTO {table} VALUES ({'?, ' * len(key)}zeroblob(?))"
        row = self._db.execute(statement, (*key, len(body))).lastrowid
        assert row is not None
        with self._db.blobopen(table, "body", row) as blob:
            blob.write(body)

    def snapshot(self, model: str) -> bytes | None:
        """A model's newest snapshot, or None if it has none."""
        bodies = self._column("SELECT body FROM snapshots WHERE model = ?", model)
        return bodies[0] if bodies else None

    def history(self, model: str) -> dict[str, bytes]:
        """A model's past snapshots, by their slot in the history."""
        with self._failures():
            return dict(
                self._db.execute("SELECT slot, body FROM history WHERE model = ?", (model,))
            )

    def models(self) -> list[str]:
        """The names of the models that have a snapshot."""
        return [name.decode() for name in self._column("SELECT CAST(model AS BLOB) FROM snapshots")]

    def _column(self, query: str, *arguments: str) -> list[bytes]:
        with self._failures():
            return [value for (value,) in self._db.execute(query, arguments)]

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._failures(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextmanager
    def _failures(self) -> Iterator[None]:
        """Turn SQLite's errors into a `StorageError` that names the file and a remedy."""
        try:
            yield
        except sqlite3.Error as error:
            raise StorageError(
                f"{self._path}: {error}. This step was not stored, and earlier ones are kept. "
                "Check that the disk has room and is writable, and that the file is beliefstream's"
            ) from None
