"""The words with which people say that a finding is there, or that it is not."""

from collections.abc import Sequence

from beliefstream.network.spelling import folded

# For each word that says that a finding is there, the one that says that it is not.
_DENIALS = {
    **dict.fromkeys(("yes", "x", "✓", "✔", "✅", "sí", "si", "sì"), "no"),
    **{
        "y": "n",
        "true": "false",
        "t": "f",
        "1": "0",
        "+": "-",
        "on": "off",
        "checked": "unchecked",
    },
    **{
        "present": "absent",
        "positive": "negative",
        "pos": "neg",
        "abnormal": "normal",
        "abnorm": "norm",
    },
    **{"ja": "nein", "oui": "non", "sim": "não", "да": "нет", "是": "否", "有": "无"},
}
_AFFIRMATIONS = {denial: word for word, denial in reversed(_DENIALS.items())}
# These need no opposite beside them. The `f` beside an `m` does.
_PLAIN_DENIALS = frozenset(
    {"no", "none", "absent", "negative", "normal", "norm", "false", "ok", "0"}
)


def is_tick(value: str) -> bool:
    return folded(value) in _DENIALS


def opposite_of(value: str) -> str | None:
    """In the same letter case."""
    other = _DENIALS.get(folded(value)) or _AFFIRMATIONS.get(folded(value))
    if other is None or value.islower() or not value.isalpha():
        return other
    return other.upper() if value.isupper() else other.capitalize()


def normal_among(states: Sequence[str]) -> str | None:
    """The one state that says that nothing is wrong."""
    denials = _PLAIN_DENIALS.union(_DENIALS.get(folded(state), "no") for state in states)
    found = [state for state in states if folded(state) in denials]
    return found[0] if len(found) == 1 else None
