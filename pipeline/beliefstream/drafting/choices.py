"""The options and defaults of `init` and `suggest`, in a module that is cheap to import."""

from enum import StrEnum

MOST_ARCS = 10
#: By how many nats an arc must lower the total log loss of the cases tried.
LEAST_GAIN = 10.0
DIRECTION = (
    "An arc's direction is not evidence of cause: "
    "its reverse, or a cause of both nodes, may fit as well"
)


class Treatment(StrEnum):
    """How to treat a log's blanks."""

    UNKNOWN = "unknown"
    STATE = "state"
    INFORMATIVE = "informative"
    STATE_GIVEN_TARGET = "state-given-target"
    GIVEN_TARGET = "given-target"


MEANINGS = {
    Treatment.UNKNOWN: "a blank says nothing",
    Treatment.STATE: "a blank is the normal state, like 'no'",
    Treatment.INFORMATIVE: "whether a finding is recorded depends on its state",
    Treatment.STATE_GIVEN_TARGET: (
        "a blank is all but surely normal, and whether that is written depends on the target"
    ),
    Treatment.GIVEN_TARGET: "whether a finding is recorded depends on its state and on the target",
}
