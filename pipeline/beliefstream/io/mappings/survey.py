"""Collects what a mapping makes of a sample of records, for `beliefstream check`."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from beliefstream.io.mappings.outcomes import Mapped, Outcome, RecordError, Skipped
from beliefstream.io.mappings.streams import Stream

_RECORDS_SHOWN = 5


class MappingSurvey:
    """Counts the records that each path matches, and keeps the outcomes of the first few."""

    def __init__(self, streams: Sequence[Stream]) -> None:
        self._paths = {stream: list(stream.paths()) for stream in streams}
        self._matches = Counter[tuple[Stream, int]]()
        self._first_outcomes: list[dict[str, Any]] = []

    def note_record(self, stream: Stream, record: Any) -> None:
        """Try each of a stream's paths on a record that passed its `where`."""
        for number, (_, path) in enumerate(self._paths[stream]):
            with suppress(RecordError):
                if path.find(record) not in (None, []):
                    self._matches[stream, number] += 1

    def note_outcome(self, position: int, outcome: Outcome) -> None:
        """Keep a record's outcome, if it is among the first few."""
        if len(self._first_outcomes) >= _RECORDS_SHOWN:
            return
        if isinstance(outcome, Mapped):
            self._first_outcomes.append({"position": position, "event": outcome.event})
        else:
            kind = "skipped" if isinstance(outcome, Skipped) else "rejected"
            self._first_outcomes.append({"position": position, kind: outcome.reason})

    def report(self, unit: str) -> dict[str, Any]:
        """The survey as plain data. `unit` is what a position counts, such as `line`."""
        paths = [
            {"for": use, "path": path.text, "matches": self._matches[stream, number]}
            for stream, stream_paths in self._paths.items()
            for number, (use, path) in enumerate(stream_paths)
        ]
        never = list(dict.fromkeys(entry["path"] for entry in paths if not entry["matches"]))
        first = [{"place": f"{unit} {entry['position']}"} | entry for entry in self._first_outcomes]
        return {"first_records": first, "paths": paths, "never_matched": never}
