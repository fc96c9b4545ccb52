"""The ways in which `init` can treat a log's blanks. Cheap to import."""

from enum import StrEnum


class Treatment(StrEnum):
    """From the plainest to the most elaborate."""

    UNKNOWN = "unknown"
    STATE = "state"
    INFORMATIVE = "informative"
    STATE_GIVEN_TARGET = "state-given-target"
    GIVEN_TARGET = "given-target"


MEANINGS = {
    Treatment.UNKNOWN: "a blank says nothing",
    Treatment.STATE: "a blank is the normal state, like 'no'",
    Treatment.INFORMATIVE: "whether a finding is recorded depends on its state",
    Treatment.STATE_GIVEN_TARGET: "a blank is all but surely normal, and whether that is written depends on the target",
    Treatment.GIVEN_TARGET: "whether a finding is recorded depends on its state and on the target",
}
