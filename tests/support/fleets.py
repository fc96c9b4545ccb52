"""Simulated fleets."""

import json
import random
from dataclasses import replace

from beliefstream import simulate
from beliefstream.common.options import Fleet


def as_fleet(network, **settings):
    return replace(network, fleet=Fleet(**settings))


def with_members(payloads, members, seed=0):
    """Events with a member each. Those of one id have the same, as pieces and retries must."""
    chance = random.Random(seed)
    for payload in payloads:
        try:
            event = json.loads(payload)
            number = random.Random(str(event["id"])).randrange(members) if "id" in event else chance.randrange(members)
            yield payload.rstrip()[:-1] + b', "member": "m%d"}' % number if event else payload
        except (ValueError, TypeError, RecursionError):
            yield payload


def cases_of(network, count, members, seed=0, missing=0.0):
    chance = random.Random(seed)
    cases = simulate(network, count, missing=missing, seed=seed)
    return [{"evidence": case, "member": f"m{chance.randrange(members)}"} for case in cases]
