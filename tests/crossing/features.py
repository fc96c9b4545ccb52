"""The features of the table. To add one, give it a line in FEATURES, and any refusal a line in REFUSALS."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Feature:
    #: Keys for the top of the network file.
    keys: dict = field(default_factory=dict)
    #: Changes a simulated case's event, given a random generator.
    shape: Callable | None = None
    #: For each shell that needs them, its options.
    options: dict = field(default_factory=dict)
    #: Whether the parts of a model still add up to just what one log would have learned.
    adds_up: bool = True


def _weigh(event, chance):
    event["weight"] = chance.choice([0.5, 1, 2, 2.25, 40])


def _leave_blanks(event, chance):
    for node in ("b", "c"):
        if chance.random() < (0.5 if event["evidence"][node] == "no" else 0.1):
            del event["evidence"][node]


def _name_member(event, chance):
    event["member"] = f"site-{chance.randrange(12)}"


# Pieces and mappings change how a case is sent, which the stream and the shells look after.
FEATURES = {
    "weights": Feature(shape=_weigh),
    "pieces": Feature(),
    "blanks": Feature({"blank": "informative"}, _leave_blanks, adds_up=False),
    "fading": Feature({"window": 150}),
    "trust": Feature({"trust": "learned"}, adds_up=False),
    "fleet": Feature({"fleet": {"worth": 20}}, _name_member),
    "spreading": Feature(options={"kafka": ["--spread"], "embedded": ["--spread"], "replay": ["--jobs", 2]}),
    "mapping": Feature(),
}

#: What is refused, and words of the message. The first that applies is expected.
REFUSALS = [
    (lambda shell, on: shell == "embedded" and "spreading" in on, "--spread needs --broker"),
    (lambda shell, on: {"spreading", "fading"} <= on and "fleet" not in on, "cannot be learned in parts"),
]


def refusal(shell, features):
    return next((words for applies, words in REFUSALS if applies(shell, set(features))), None)
