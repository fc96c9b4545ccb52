"""Cuts the network formats with braces (BIF, Hugin and Netica) into tokens."""

import re
from typing import NamedTuple

from beliefstream.errors import NetworkError, quoted

END = ""

_ESCAPE = re.compile(r"\\(\n\t*|.)")


class Syntax(NamedTuple):
    """`pattern` matches at every position, and has the token in its group unless it is a space or a comment."""

    name: str
    pattern: re.Pattern[str]
    punctuation: frozenset[str]
    escapes: bool = False


class Tokens:
    def __init__(self, text: str, syntax: Syntax) -> None:
        self._matches = syntax.pattern.finditer(text)
        self._syntax = syntax
        self.line = 1

    def next(self) -> str:
        for match in self._matches:
            token = match[1]
            if not token or token[0] == '"':
                self.line += match[0].count("\n")
            if token:
                return token
        return END

    def take(self, *choices: str) -> str:
        token = self.next()
        if token.lower() not in choices:
            raise self.unexpected(token, " or ".join(f"`{choice}`" for choice in choices if choice))
        return token.lower()

    def words_until(self, closer: str, skipping: str = ",|") -> list[str]:
        words = []
        while (token := self.next()) != closer:
            if token != END and token not in self._syntax.punctuation:
                words.append(self.unquoted(token))
            elif token == END or token not in skipping:
                raise self.unexpected(token, f"`{closer}`")
        return words

    def statement(self) -> list[str]:
        """The words up to the next `;`, whatever punctuation stands between them."""
        return self.words_until(";", skipping="".join(self._syntax.punctuation - {'"'}))

    def unquoted(self, token: str) -> str:
        if token[0] != '"':
            return token
        if not self._syntax.escapes:
            return token[1:-1]
        return _ESCAPE.sub(lambda match: "\n" if match[1] == "n" else match[1].strip("\n\t"), token[1:-1])

    def unexpected(self, token: str, expected: str) -> NetworkError:
        found = quoted(token) if token else "the end of the file"
        return NetworkError(f"line {self.line}: not valid {self._syntax.name}: found {found}. Expected {expected}")
