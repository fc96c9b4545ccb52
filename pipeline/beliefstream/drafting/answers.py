"""The words with which people record that a finding is present or absent."""

from collections.abc import Sequence

from beliefstream.network.spelling import folded

# Each word for "present", with its word for "absent".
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
# These mean "absent" whatever the other states are. An `f` does so beside a `t`, but not an `m`.
_PLAIN_DENIALS = frozenset(
    {"no", "none", "absent", "negative", "normal", "norm", "false", "ok", "0"}
)


def is_tick(value: str) -> bool:
    """Whether the value says that a finding is present, like "yes" or "x"."""
    return folded(value) in _DENIALS


def opposite_of(value: str) -> str | None:
    """Return the opposite answer in the same letter case, or None if none is known."""
    other = _DENIALS.get(folded(value)) or _AFFIRMATIONS.get(folded(value))
    if other is None or value.islower() or not value.isalpha():
        return other
    return other.upper() if value.isupper() else other.capitalize()


def normal_among(states: Sequence[str]) -> str | None:
    """Return the state that says that nothing is wrong, if exactly one does."""
    denials = _PLAIN_DENIALS.union(_DENIALS.get(folded(state), "no") for state in states)
    found = [state for state in states if folded(state) in denials]
    return found[0] if len(found) == 1 else None
