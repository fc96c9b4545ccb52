"""What a mapping makes of a sample, for `check`."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from beliefstream.io.mappings.outcomes import Mapped, Outcome, RecordError, Skipped
from beliefstream.io.mappings.streams import Stream

_RECORDS_SHOWN = 5


class MappingSurvey:
    def __init__(self, streams: Sequence[Stream]) -> None:
        self._paths = {stream: list(stream.paths()) for stream in streams}
        self._matches = Counter[tuple[Stream, int]]()
        self._first: list[dict[str, Any]] = []

    def note_record(self, stream: Stream, record: Any) -> None:
        """A record that the stream's `where` let through, as its paths see it."""
        for number, (_, path) in enumerate(self._paths[stream]):
            with suppress(RecordError):
                self._matches[stream, number] += path.find(record) not in (None, [])

    def note_outcome(self, position: int, outcome: Outcome) -> None:
        if len(self._first) < _RECORDS_SHOWN:
            if isinstance(outcome, Mapped):
                self._first.append({"position": position, "event": outcome.event})
            else:
                kind = "skipped" if isinstance(outcome, Skipped) else "rejected"
                self._first.append({"position": position, kind: outcome.reason})

    def report(self, unit: str) -> dict[str, Any]:
        paths = [
            {"for": use, "path": path.text, "matches": self._matches[stream, number]}
            for stream, stated in self._paths.items()
            for number, (use, path) in enumerate(stated)
        ]
        never = list(dict.fromkeys(it["path"] for it in paths if not it["matches"]))
        first = [{"place": f"{unit} {it['position']}"} | it for it in self._first]
        return {"first_records": first, "paths": paths, "never_matched": never}
