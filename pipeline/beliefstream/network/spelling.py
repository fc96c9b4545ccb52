"""The ways in which people and their programs spell one name, number or date."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from decimal import Decimal

UNOBSERVED_MARKS = ("", "?", "*")
_MISSING_WORDS = frozenset({*UNOBSERVED_MARKS, "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n"})

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_PLAIN_SIGNS = str.maketrans("−–‘’“”", "--''\"\"")
_EXPONENT = r"(?:[eE][-+]?[0-9]{1,3})?"
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, grouping in (".,", ",.")
}
_LONGEST_NUMBER = 100
_DAYS = ("%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y")
_NAMED_DAYS = ("%Y-%m-%d", "%m-%d-%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y")
_CLOCK = re.compile(r",?[ T](\d{1,2}):(\d\d)(?::(\d\d))? ?([AP]M)?$", re.IGNORECASE)


def bare(text: str) -> str:
    """Without the spaces and quotes around it."""
    text = text.translate(_INVISIBLE).strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).translate(_PLAIN_SIGNS).split())


def folded(text: str) -> str:
    """Equal for spellings that differ only in letter case, spacing, quotes or the form of their accents."""
    return bare(_plain(text)).casefold().replace("_", " ")


def means_missing(text: str) -> bool:
    # In lower case, `none` is far more often an answer than the lack of one.
    return bare(text) == "None" or folded(text) in _MISSING_WORDS


def number_with(mark: str, text: str) -> Decimal | None:
    """The number that the text spells, if `mark` is its decimal mark."""
    text = _plain(text)
    if len(text) > _LONGEST_NUMBER or not _NUMBER_BY_DECIMAL_MARK[mark].fullmatch(text):
        return None
    return Decimal(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))


def numbers_in(text: str) -> set[Decimal]:
    """Each number that the text can mean. `1,234` has two, but a lone point is always a decimal point."""
    marks = ".," if "," in text or text.count(".") > 1 else "."
    return {number for mark in marks if (number := number_with(mark, text)) is not None}


def times_in(text: str) -> set[datetime]:
    """Each time that the text can mean. `01/02/2026` has two."""
    if not 6 <= len(text) <= 40 or text.isdigit():
        return set()
    with suppress(ValueError):
        return {datetime.fromisoformat(text)}
    clock = {}
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4].upper() == "PM") if match[4] else int(match[1])
        text, clock = text[: match.start()], {"hour": hour, "minute": int(match[2]), "second": int(match[3] or 0)}
    found = set()
    for layout in _DAYS + _NAMED_DAYS:
        if all(sign in text for sign in "/.-" if sign in layout):
            with suppress(ValueError):
                found.add(datetime.strptime(text, layout).replace(tzinfo=None, fold=0, **clock))
    return found


class Names:
    """Finds a name under another spelling. The closest kind of match wins."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact: set[str] = set()
        self._folded: dict[str, list[str]] = {}
        for name in names:
            self._exact.add(name)
            self._folded.setdefault(folded(name), []).append(name)

    def matching(self, text: str) -> list[str]:
        """More than one match means that the text is ambiguous."""
        # A leading apostrophe is how a cell is kept from being run as a formula.
        for spelling in (text, text.strip(), text.removeprefix("'"), text.strip().removeprefix("'"), bare(text)):
            if spelling in self._exact:
                return [spelling]
        key = folded(text)
        return self._folded.get(key) or self._folded.get(key.removeprefix("'"), []) if key.strip() else []
