"""Cuts the network formats with braces (BIF, DSC, Hugin and Netica) into tokens."""

import re
from typing import NamedTuple

from beliefstream.common.errors import NetworkError, quoted

#: The token at the end of the file.
END = ""

# Words and numbers on one line, as in a row of a table. These runs are most of a large file.
_PLAIN_RUN = re.compile(r"([A-Za-z0-9_.+ ,-]*+)(.)")
_ESCAPE = re.compile(r"\\(\n\t*|.)")


class TokenSyntax(NamedTuple):
    """How one format is cut into tokens.

    Attributes
    ----------
    name
        The format's name in messages.
    pattern
        Matches at every position. Its group holds the token, or nothing for a space or a comment.
    punctuation
        The tokens that are no words.
    escapes
        Whether a backslash escapes a character within quotes.
    plain_runs
        Whether a run of plain words may simply be split at its commas and spaces, which is faster.
    """

    name: str
    pattern: re.Pattern[str]
    punctuation: frozenset[str]
    escapes: bool = False
    plain_runs: bool = False


def _unescaped(escape: re.Match[str]) -> str:
    """A backslash before a line break continues the line, so both go, with the indentation."""
    return "\n" if escape[1] == "n" else escape[1].strip("\n\t")


class Tokens:
    """A cursor in a file's text, which reads it token by token. `line` is the current line."""

    def __init__(self, text: str, syntax: TokenSyntax) -> None:
        self._text = text
        self._position = 0
        self._syntax = syntax
        self.line = 1

    def next(self) -> str:
        """Read the next token, passing over spaces and comments. After the last, give `END`."""
        while self._position < len(self._text):
            match = self._syntax.pattern.match(self._text, self._position)
            if not match:
                break
            token = match[1]
            self._position = match.end()
            if not token or token[0] == '"':  # only spaces, comments and quotes can span lines
                self.line += match[0].count("\n")
            if token:
                return token
        return END

    def take(self, *choices: str) -> str:
        """Read a token that must be one of `choices` in any case, and give it in lower case."""
        token = self.next()
        if token.lower() not in choices:
            raise self.unexpected(token, " or ".join(f"`{choice}`" for choice in choices if choice))
        return token.lower()

    def ahead(self, length: int) -> str:
        """The next `length` characters, without moving on."""
        return self._text[self._position : self._position + length]

    def skip(self, length: int) -> None:
        """Move on by `length` characters."""
        self.line += self._text.count("\n", self._position, self._position + length)
        self._position += length

    def peek_text(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Match the raw text without moving on, for what the syntax would cut wrongly."""
        return pattern.match(self._text, self._position)

    def take_text(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Match the raw text, and move past the match if there is one."""
        match = self.peek_text(pattern)
        if match:
            self.skip(len(match[0]))
        return match

    def word(self, token: str, expected: str) -> str:
        """Require that a token is a word, and give it without quotes.

        `expected` is for the error.
        """
        if token == END or token in self._syntax.punctuation:
            raise self.unexpected(token, expected)
        return self.unquoted(token)

    def words_until(self, closer: str, skipping: str = ",|") -> list[str]:
        """Read the words up to `closer`, and that too.

        Only the punctuation in `skipping` may occur.
        """
        if self._syntax.plain_runs and "," in skipping:
            run = _PLAIN_RUN.match(self._text, self._position)
            if run and run[2] == closer:
                self._position = run.end()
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
        """A word without its quotes and escapes, if it has any."""
        if token[0] != '"':
            return token
        if not self._syntax.escapes:
            return token[1:-1]
        return _ESCAPE.sub(_unescaped, token[1:-1])

    def unexpected(self, token: str, expected: str) -> NetworkError:
        """Make the error for a token that does not belong where it stands."""
        found = quoted(token) if token else "the end of the file"
        return NetworkError(
            f"line {self.line}: not valid {self._syntax.name}: found {found}. Expected {expected}"
        )
