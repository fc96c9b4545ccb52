"""Cuts the network formats with braces (BIF, DSC, Hugin and Netica) into tokens."""

import re
from typing import NamedTuple

from beliefstream.common.errors import NetworkError, quoted

END = ""

# Words and numbers on one line, as in a row of a table. These runs are most of a large file.
_PLAIN_RUN = re.compile(r"([A-Za-z0-9_.+ ,-]*+)(.)")
_ESCAPE = re.compile(r"\\(\n\t*|.)")


class Syntax(NamedTuple):
    """`pattern` matches at every position, and has the token in its group unless it is a space or a comment.

    `plain_runs` says that `_PLAIN_RUN` may be cut at its commas and spaces instead.
    """

    name: str
    pattern: re.Pattern[str]
    punctuation: frozenset[str]
    escapes: bool = False
    plain_runs: bool = False


class Tokens:
    def __init__(self, text: str, syntax: Syntax) -> None:
        self._text = text
        self._at = 0
        self._syntax = syntax
        self.line = 1

    def next(self) -> str:
        while self._at < len(self._text) and (
            match := self._syntax.pattern.match(self._text, self._at)
        ):
            token = match[1]
            self._at = match.end()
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

    def ahead(self, length: int) -> str:
        return self._text[self._at : self._at + length]

    def skip(self, length: int) -> None:
        self.line += self._text.count("\n", self._at, self._at + length)
        self._at += length

    def peek_text(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Match the text as it stands, for what the syntax would cut wrongly."""
        return pattern.match(self._text, self._at)

    def take_text(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        match = self.peek_text(pattern)
        if match:
            self.skip(len(match[0]))
        return match

    def word(self, token: str, expected: str) -> str:
        if token == END or token in self._syntax.punctuation:
            raise self.unexpected(token, expected)
        return self.unquoted(token)

    def words_until(self, closer: str, skipping: str = ",|") -> list[str]:
        run = self._syntax.plain_runs and "," in skipping and _PLAIN_RUN.match(self._text, self._at)
        if run and run[2] == closer:
            self._at = run.end()
            return run[1].replace(",", " ").split()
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
        return _ESCAPE.sub(
            lambda match: "\n" if match[1] == "n" else match[1].strip("\n\t"), token[1:-1]
        )

    def unexpected(self, token: str, expected: str) -> NetworkError:
        found = quoted(token) if token else "the end of the file"
        return NetworkError(
            f"line {self.line}: not valid {self._syntax.name}: found {found}. Expected {expected}"
        )
