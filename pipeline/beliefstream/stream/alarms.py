"""Joins the drift alarms of a model in parts.

Each part watches its own cases, so one change raises an alarm in several.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from beliefstream.learning.drift import ALARMS_KEPT, Alarm

# Parts see one change within about this many of their own cases of each other.
_SAME_CHANGE = 1000


class PartAlarms(NamedTuple):
    """One part's number of learned cases, its latest alarms, and its count of alarms by node."""

    learned: int
    alarms: Sequence[Alarm]
    counts: Mapping[str, int]


def joined_alarms(parts: Sequence[PartAlarms]) -> tuple[tuple[Alarm, ...], dict[str, int]]:
    """The whole model's latest alarms, and how often each node has begun to drift.

    A part numbers an alarm by its own cases. That number is scaled up to the cases of all parts,
    which makes it an estimate.
    """
    total = sum(part.learned for part in parts)
    scaled: list[tuple[Alarm, int]] = []  # each with the index of its part
    for index, part in enumerate(parts):
        for alarm in part.alarms:
            case = min(round(alarm.case * total / max(part.learned, 1)), total)
            scaled.append((replace(alarm, case=case), index))
    scaled.sort(key=lambda pair: pair[0].case)

    alarms: list[Alarm] = []
    # For each node: the case at which its last change began, and the parts that have seen it.
    latest: dict[str, tuple[int, set[int]]] = {}
    for alarm, index in scaled:
        began, witnesses = latest.get(alarm.node, (0, {index}))
        is_new_change = index in witnesses or alarm.case - began > _SAME_CHANGE * len(parts)
        if is_new_change:
            alarms.append(alarm)
            latest[alarm.node] = alarm.case, {index}
        else:
            witnesses.add(index)

    counts = Counter(alarm.node for alarm in alarms)
    for part in parts:
        counts |= Counter(part.counts)  # the larger, as a part keeps only its latest alarms
    return tuple(alarms[-ALARMS_KEPT:]), dict(counts)
