"""Reads a table that is not UTF-8 as Windows-1252, where the network's names prove that right."""

import warnings
from collections.abc import Sequence

from beliefstream.common.errors import BeliefstreamWarning, CaseError, quoted
from beliefstream.common.files import as_windows_text, is_unicode
from beliefstream.io.logs.header import undecodable_header
from beliefstream.io.logs.log_entry import Vocabulary, as_bytes
from beliefstream.network.spelling import Names


class CodePage:
    """Decodes the cells of one table that are not valid UTF-8.

    Windows-1252 is only a guess. It counts as proven, with a warning, once it turns a cell into the
    name of a node or a state. `vocabulary` is None if the network is not known.
    """

    def __init__(self, vocabulary: Vocabulary | None, source: str) -> None:
        self._vocabulary = vocabulary
        self._source = source
        self._is_proven = False

    def header(self, cells: Sequence[str]) -> Sequence[str]:
        """Decode the header, or raise an error if the guess may be wrong where it matters."""
        if all(map(is_unicode, cells)):
            return cells
        if self._vocabulary is None:
            raise undecodable_header(self._source)
        nodes = Names(self._vocabulary)
        header = list(map(as_windows_text, cells))
        proving_names = [
            new
            for old, new in zip(cells, header, strict=True)
            if new != old and nodes.matching(new)
        ]
        found = {node for name in header for node in nodes.matching(name)}
        if proving_names:
            self._accept_guess(proving_names[0])
        elif not all(node.isascii() or node in found for node in self._vocabulary):
            # The header may name the missing node in another code page.
            raise undecodable_header(self._source)
        return header

    def value(self, node: str, cell: str) -> str:
        """Decode a cell of a node's column that is not UTF-8, or raise `CaseError`."""
        replaced = as_bytes(cell).decode(errors="replace")
        if self._vocabulary is None:  # the model rejects the case only if this column is a node's
            return replaced
        text = as_windows_text(cell)
        if not self._is_proven:
            if not Names(self._vocabulary[node], of_columns=False).matching(text):
                raise CaseError(
                    f"{quoted(replaced)} is not valid UTF-8. "
                    "Save the log as UTF-8, or name its code page, as in --encoding cp1252",
                    "malformed",
                )
            self._accept_guess(text)
        return text

    def _accept_guess(self, proving_name: str) -> None:
        self._is_proven = True
        warnings.warn(
            f"{self._source}: it is not valid UTF-8, so it is read as Windows-1252, in which "
            f"{quoted(proving_name)} matches the network. "
            "Save it as UTF-8, or give --encoding cp1252",
            BeliefstreamWarning,
            stacklevel=2,
        )
