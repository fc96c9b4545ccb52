"""Names that bnlearn, pgmpy and pyAgrum write without quotes, whatever they hold: `coffee shop`, `(0,10]`, `a|b`.

Tokens alone would cut these apart. What the file has declared so far tells where such a name ends.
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
    """The name that stands before a `{`, which is taken too. `comment` matches the start of one."""
    match = tokens.peek_text(_BEFORE_BRACE)
    if match and not re.search(comment, match[1]):
        tokens.skip(len(match[0]))
        return match[1].strip()
    return " ".join(tokens.words_until("{"))


def split_states(text: str, count: int) -> list[str] | None:
    """Cut a list at those of its commas that give `count` names, if some do."""
    outside = _COMMA_OUTSIDE_INTERVALS.sub(lambda match: "\n" if match[1] else match[0], text)
    for parts in (outside.split("\n"), text.split(", ")):
        if len(parts) == count:
            return [part.strip() for part in parts]
    return None


def names_in_parentheses(tokens: Tokens, known: Collection[str]) -> list[str]:
    """The names up to the `)`. The longest of `known` that fits is taken whole."""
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
        elif (token := tokens.next()) == ")":
            return names
        elif token not in (",", "|"):
            names.append(tokens.word(token, expected="`)`"))


def rejoined(words: Sequence[str], known: Collection[str]) -> list[str]:
    """Where only spaces part the names, join the words that together are a known one."""
    names = []
    start = 0
    while start < len(words):
        stops = range(min(len(words), start + _MOST_WORDS), start + 1, -1)
        stop = next((stop for stop in stops if " ".join(words[start:stop]) in known), start + 1)
        names.append(" ".join(words[start:stop]))
        start = stop
    return names
