"""Simulated streams with everything in them that a real one has."""

import json
import random
from collections import deque
from datetime import UTC, datetime, timedelta

from beliefstream import simulate

_START = datetime(2026, 1, 1, tzinfo=UTC)
_FATES = ("learned", "held", "merged", "dropped", "rejected", "diagnosed", "undone")


def accounted(counts):
    return sum(counts[fate] for fate in _FATES)


def bad_event(chance, node, state):
    """An event that no model can use. It has no line break, so that it fits a log."""
    word = "".join(chance.choices('aé\\"<{%\0\U0001f600', k=chance.randint(1, 8))) + str(chance.random())
    whole = json.dumps({"id": word, "evidence": {node: state}}).encode()
    depth = chance.randint(17, 1500)
    kinds = [
        lambda: whole[: chance.randint(1, len(whole) - 1)],
        lambda: b"\xff" + chance.randbytes(chance.randint(0, 200)).translate(None, b"\r\n"),
        lambda: whole.replace(b'"id": "', b'"id": "\xc3\x28'),
        lambda: whole.replace(b'"id": "', b'"id": "\\ud800'),
        lambda: b'{"id": "x", "evidence": {"%s": %s%s}}' % (node.encode(), b"[" * depth, b"]" * depth),
        lambda: chance.choice([None, 3, word, [], {}, {"evidence": None}, {"evidence": [word]}, {node: state}]),
        lambda: {"id": word, "evidence": {word: state}},
        lambda: {
            "id": word,
            "open": chance.random() < 0.5,
            "evidence": {node: chance.choice([word, [word], {word: 1}])},
        },
        lambda: {
            "evidence": {node: {state: chance.choice([-1, float("nan"), float("inf"), None, word, [], 0, 10**400])}}
        },
        lambda: {"evidence": {node: state}, chance.choice(["id", "time", "open", "learn"]): {word: word}},
        lambda: {"evidence": {node: state}, "id": word * 40},
        lambda: {"evidence": {node: state}, "time": word},
    ]
    event = chance.choice(kinds)()
    return event if isinstance(event, bytes) else json.dumps(event).encode()


def messy_stream(network, count, seed, bad=0.1):
    """Whole cases, pieces, retries, diagnoses and garbage, as bytes. Any other order gives another model."""
    chance, recent, waiting = random.Random(seed), deque(maxlen=30), deque(maxlen=10)
    first = network.nodes[0]
    for number, evidence in enumerate(simulate(network, count, missing=0.4, seed=seed)):
        event = {"id": f"c-{number}", "time": (_START + timedelta(seconds=number)).isoformat(), "evidence": evidence}
        kind = chance.random()
        if chance.random() < bad:
            yield bad_event(chance, first.name, first.states[0])
            continue
        if kind < 0.05 and recent:
            event = chance.choice(recent)
        elif kind < 0.10:
            waiting.append(event["id"])
            event["open"] = True
        elif kind < 0.17 and waiting:
            event |= {"id": chance.choice(waiting), "open": chance.random() < 0.3}
        elif kind < 0.20:
            event["learn"] = False
        elif kind < 0.35:
            event = {"evidence": evidence}
        recent.append(event)
        yield json.dumps(event).encode()
