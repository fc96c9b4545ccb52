"""Reads names that stand without quotes, although they hold spaces or punctuation.

bnlearn, pgmpy and pyAgrum write names like `coffee shop`, `(0,10]` or `a|b` in that way. Tokens
alone would cut these apart. What the file has declared so far tells where such a name ends.
"""

import re
from collections.abc import Collection, Sequence

from beliefstream.io.networks.tokens import Tokens

_LONGEST_NAME = 500
_MOST_WORDS = 30

_BEFORE_BRACE = re.compile(r'([^\n{"]++)\s*+\{')
_NAME_END = re.compile("[,|)]")
_SPACES = re.compile(r"[\s,|]*")
_COMMA_OUTSIDE_INTERVALS = re.compile(r"[\[(\]][^\[\](),]+,[^\[\](),]+[\])\[]|(,)")


def declared_name(tokens: Tokens, comment: str = "/[/*]") -> str:
    """Read the name that stands before a `{`, and the brace too.

    `comment` is a pattern for the start of a comment in this format.
    """
    match = tokens.peek_text(_BEFORE_BRACE)
    if match and not re.search(comment, match[1]):
        tokens.skip(len(match[0]))
        return match[1].strip()
    return " ".join(tokens.words_until("{"))


def split_states(text: str, count: int) -> list[str] | None:
    """Split a list of states into `count` names, or give None if no way of splitting does.

    It tries the commas outside intervals first, and then the commas that a space follows.
    """
    outside = _COMMA_OUTSIDE_INTERVALS.sub(lambda match: "\n" if match[1] else match[0], text)
    for parts in (outside.split("\n"), text.split(", ")):
        if len(parts) == count:
            return [part.strip() for part in parts]
    return None


def names_in_parentheses(tokens: Tokens, known: Collection[str]) -> list[str]:
    """Read names up to and including the `)`. The longest of `known` that fits is taken whole."""
    if not known:
        return tokens.words_until(")")
    names = []
    while True:
        tokens.take_text(_SPACES)
        ahead = tokens.ahead(_LONGEST_NAME).partition("\n")[0]
        ends = [
            end.start()
            for end in _NAME_END.finditer(ahead, 1)
            if ahead[: end.start()].rstrip() in known
        ]
        if ends:
            names.append(ahead[: ends[-1]].rstrip())
            tokens.skip(ends[-1])
            continue
        token = tokens.next()
        if token == ")":
            return names
        if token not in (",", "|"):
            names.append(tokens.word(token, expected="`)`"))


def rejoined(words: Sequence[str], known: Collection[str]) -> list[str]:
    """Join the runs of words that make up a known name, for lists that only spaces separate."""
    names = []
    start = 0
    while start < len(words):
        stop = min(len(words), start + _MOST_WORDS)  # the longest name wins
        while stop > start + 1 and " ".join(words[start:stop]) not in known:
            stop -= 1
        names.append(" ".join(words[start:stop]))
        start = stop
    return names
