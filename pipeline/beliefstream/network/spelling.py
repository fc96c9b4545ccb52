"""The ways in which people and their programs spell one name, number or date."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cached_property

UNOBSERVED_MARKS = ("", "?", "*")
_MISSING_WORDS = frozenset(
    {*UNOBSERVED_MARKS, "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n"}
)

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_PLAIN_SIGNS = str.maketrans("−–‘’“”", "--''\"\"")
_WEKA_ESCAPE = re.compile(r"""\\(['"%\\])""")
_EXPONENT = r"(?:[eE][-+]?[0-9]{1,3})?"
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, grouping in (".,", ",.")
}
_LONGEST_NUMBER = 100
_BASE64 = re.compile(
    r"(?:[A-Za-z0-9+/]{4}){0,8}[A-Za-z0-9+/]{2}(?:[A-Za-z0-9+/]{2}|[A-Za-z0-9+/]=|==)"
)
_DAYS = (
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d.%m.%y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%d-%m-%Y",
)
_NAMED_DAYS = (
    "%Y-%m-%d",
    "%m-%d-%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%b %d, %Y",
    "%B %d, %Y",
)
_CLOCK = re.compile(r",?[ T](\d{1,2}):(\d\d)(?::(\d\d))? ?([AP]M)?$", re.IGNORECASE)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# From 1973 to 2286: narrow enough that a number's size tells its unit, and that 20260301 or a count
# is no time.
_EPOCH_SECONDS = (10**8, 10**10)


def bare(text: str) -> str:
    """Without the spaces and quotes around it."""
    text = (text if text.isascii() else text.translate(_INVISIBLE)).strip()
    if (
        text[:1] == "'" == text[-1] and "\\" in text
    ):  # Weka escapes within its quotes, and quotes intervals twice
        text = _WEKA_ESCAPE.sub(r"\1", text[1:-1])
    return (
        text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
    )


def _plain(text: str) -> str:
    return " ".join(
        (
            text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_PLAIN_SIGNS)
        ).split()
    )


def folded(text: str) -> str:
    """Equal for spellings that differ only in letter case, spacing, quotes or the form of their
    accents.
    """
    return bare(_plain(text)).casefold().replace("_", " ")


def means_missing(text: str) -> bool:
    # In lower case, `none` is far more often an answer than the lack of one.
    return bare(text) == "None" or folded(text) in _MISSING_WORDS


def truth_in(text: str) -> bool | None:
    return {"true": True, "false": False}.get(folded(text))


def is_null(value: object) -> bool:
    """None, or what pandas has in its place."""
    return type(value).__name__ in ("NoneType", "NAType", "NaTType")


def number_with(mark: str, text: str) -> Decimal | None:
    """The number that the text spells, if `mark` is its decimal mark."""
    text = _plain(text)
    if len(text) > _LONGEST_NUMBER or not _NUMBER_BY_DECIMAL_MARK[mark].fullmatch(text):
        return None
    return Decimal(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))


def numbers_in(text: str) -> set[Decimal]:
    """Each number that the text can mean.

    `1,234` has two, but a lone point is always a decimal point.
    """
    marks = ".," if "," in text or text.count(".") > 1 else "."
    return {number for mark in marks if (number := number_with(mark, text)) is not None}


def decimal_hint(value: object) -> str:
    """A sentence to end a message with, if what should be a number looks like a decimal of Debezium's. Else nothing.

    Without its schema, such a decimal is the base64 of its digits, or a map of that and its scale.
    """
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        is_encoded = isinstance(value["value"], str)
    elif isinstance(value, str) and _BASE64.fullmatch(value):
        is_word = value.isalpha() and (value.islower() or value.isupper() or value.istitle())
        is_encoded = not (is_word or value.isdigit())
    else:
        is_encoded = False
    return (
        ". If it is a decimal from Debezium, set the connector's decimal.handling.mode to double"
        if is_encoded
        else ""
    )


def with_capital_z(time: str) -> str:
    """RFC 3339 allows `z` for UTC, where Python reads only `Z`.

    It reads any other letter of a time in either case.
    """
    return time.replace("z", "Z")


def times_in(text: str) -> set[datetime]:
    """Each time that the text can mean. `01/02/2026` has two."""
    if not 6 <= len(text) <= 40 or text.isdigit():
        return set()
    try:
        return {datetime.fromisoformat(with_capital_z(text))}
    except ValueError:
        return _times_in_other_layouts(text)


def _times_in_other_layouts(text: str) -> set[datetime]:
    clock = {}
    match = _CLOCK.search(text)
    if match:
        hour = int(match[1]) % 12 + 12 * (match[4].upper() == "PM") if match[4] else int(match[1])
        text = text[: match.start()]
        clock = {"hour": hour, "minute": int(match[2]), "second": int(match[3] or 0)}
    found = set()
    for layout in _DAYS + _NAMED_DAYS:
        if all(sign in text for sign in "/.-" if sign in layout):
            with suppress(ValueError):
                found.add(datetime.strptime(text, layout).replace(tzinfo=None, fold=0, **clock))
    return found


def moments_in(text: str) -> set[datetime]:
    """As `times_in`, where a time is expected: a number counts seconds, ms, µs or ns from 1970."""
    if ":" in text or not (numbers := numbers_in(text)):
        return times_in(text)
    least, most = _EPOCH_SECONDS
    readings = (number / 1000**power for number in numbers for power in range(4))
    return {
        _EPOCH + timedelta(microseconds=int(seconds * 10**6))
        for seconds in readings
        if least <= seconds < most
    }


def _as_r_column(name: str) -> str:
    """What R's `make.names` makes of a name, as `data.frame` and `read.csv` do unasked."""
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


class Names:
    """Finds a name under another spelling. The closest kind of match wins."""

    def __init__(self, names: Iterable[str], *, of_columns: bool = True) -> None:
        self._names = list(names)
        self._of_columns = of_columns
        self._exact = set(self._names)

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        return self._by(folded)

    @cached_property
    def _from_r(self) -> dict[str, list[str]]:
        return self._by(_as_r_column) if self._of_columns else {}

    def _by(self, spelled: Callable[[str], str]) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self._names:
            found.setdefault(spelled(name), []).append(name)
        return found

    def matching(self, text: str) -> list[str]:
        """More than one match means that the text is ambiguous."""
        if text in self._exact:
            return [text]
        # A leading apostrophe is how a cell is kept from being run as a formula.
        for spelling in (
            text.strip(),
            text.removeprefix("'"),
            text.strip().removeprefix("'"),
            bare(text),
        ):
            if spelling in self._exact:
                return [spelling]
        key = folded(text)
        if not key.strip():
            return []
        return (
            self._folded.get(key)
            or self._folded.get(key.removeprefix("'"))
            or self._from_r.get(bare(text), [])
        )
