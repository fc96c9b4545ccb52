"""Does for flat JSON objects, whose keys may differ from one to the next, what a header does
for rows.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from beliefstream.cases.payloads import Payload, Unreadable
from beliefstream.common.errors import CaseError, listing, quoted
from beliefstream.io.logs.cells import cell_of, plain_map
from beliefstream.io.logs.columns import warn_of_ignored
from beliefstream.io.logs.details import Details, Warn, numbered_copy, role_of
from beliefstream.io.logs.log_entry import MEMBER, Layout, Vocabulary
from beliefstream.network.findings import TABLE_ROW_KEY
from beliefstream.network.spelling import Names

_KEYS_KEPT = 10_000


def is_event(record: Mapping[str, Any]) -> bool:
    return isinstance(record.get("evidence"), dict)


class Records:
    def __init__(
        self,
        vocabulary: Vocabulary | None,
        source: str,
        layout: Layout,
        sample: Sequence[Mapping[str, Any]],
        warn: Warn = None,
        wanted: Collection[str] | None = None,
    ) -> None:
        self._names = None if vocabulary is None else Names(vocabulary)
        self._source = source
        self._layout = layout
        self._wanted = wanted
        self._meanings: dict[str, tuple[str | None, str | None]] = {}
        keys = {key for record in sample for key in record}
        roles = {key: role for key in keys if (role := self._role(key))}
        examples = [
            {roles[key]: cell_of(value) for key, value in it.items() if key in roles}
            for it in sample
        ]
        self._details = Details(
            source, self._names or Names(keys), vocabulary is not None, examples, warn
        )

    def events(self, record: Mapping[str, Any], text: bytes) -> Iterable[Payload]:
        evidence = {}
        details = {}
        try:
            for key, value in record.items():
                node, role = self._meanings.get(key) or self._meaning(key)
                if node and (node == key or node not in record):
                    evidence[node] = plain_map(value) if type(value) is dict else value
                if role and value is not None and (self._wanted is None or role in self._wanted):
                    details[role] = cell_of(value)
            if (
                record and not evidence and "open" not in details
            ):  # a piece may do no more than close its case
                raise CaseError(
                    "no key of the record matches a node. Check their names", "unknown_node"
                )
            fields, repeats = self._details.read(details)
        except CaseError as error:
            return [Unreadable(text, error)]
        if self._names is None:
            evidence[TABLE_ROW_KEY] = True
        return ({"evidence": evidence, **numbered_copy(fields, copy)} for copy in range(repeats))

    def warn_of_ignored(self) -> None:
        warn_of_ignored(self._layout.ignored, self._source)

    def _role(self, key: str) -> str | None:
        if key == self._layout.by:
            return MEMBER
        return None if self._names and self._names.matching(key) else role_of(key)

    def _meaning(self, key: str) -> tuple[str | None, str | None]:
        matches = [key] if self._names is None else self._names.matching(key)
        if len(matches) > 1:
            raise CaseError(
                f"the key {quoted(key)} matches {listing(matches)}. Spell it exactly",
                "unknown_node",
            )
        role = self._role(key)
        meaning = next(iter(matches), None), None if role in self._details.unfit else role
        if len(self._meanings) < _KEYS_KEPT:
            self._meanings[key] = meaning
            if meaning == (None, None):
                self._layout.ignored.append(key)
        return meaning
