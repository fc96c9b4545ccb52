"""The drift alarms of a model in parts. Each part watches its own cases, so one change raises an alarm in several."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from beliefstream.learning.drift import ALARMS_KEPT, Alarm

# Parts see one change within about this many of their own cases of each other.
_SAME_CHANGE = 1000


class PartAlarms(NamedTuple):
    learned: int
    alarms: Sequence[Alarm]
    counts: Mapping[str, int]


def joined_alarms(parts: Sequence[PartAlarms]) -> tuple[tuple[Alarm, ...], dict[str, int]]:
    """The whole model's latest alarms, and how often each node has begun to drift.

    A part numbers an alarm by its own cases. That is scaled by its share of all cases, which makes it an estimate.
    """
    total = sum(part.learned for part in parts)
    scaled = [
        (replace(alarm, case=min(round(alarm.case * total / max(part.learned, 1)), total)), number)
        for number, part in enumerate(parts)
        for alarm in part.alarms
    ]
    alarms: list[Alarm] = []
    latest: dict[
        str, tuple[int, set[int]]
    ] = {}  # for each node: where its last change began, and who has seen it
    for alarm, number in sorted(scaled, key=lambda it: it[0].case):
        began, witnesses = latest.get(alarm.node, (0, {number}))
        if number in witnesses or alarm.case - began > _SAME_CHANGE * len(parts):
            alarms.append(alarm)
            latest[alarm.node] = alarm.case, {number}
        else:
            witnesses.add(number)
    counts = Counter(alarm.node for alarm in alarms)
    for part in parts:
        counts |= Counter(part.counts)  # the larger, as a part keeps only its latest alarms
    return tuple(alarms[-ALARMS_KEPT:]), dict(counts)
