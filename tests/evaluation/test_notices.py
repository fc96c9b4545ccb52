"""Blanks that are not missing at random, and hidden states that are alike."""

import random

import pytest

from beliefstream import load, simulate
from tests.support import PUMP, TRUE_PUMP
from tests.support.feed import Feed
from tests.support.networks import build, child, root

SYMPTOMS = [child(f"s{number}", "ill", 0.1, 0.6) for number in range(5)]
NETWORK = build([root("ill", 0.3), *SYMPTOMS])


def noticed(network, cases, **fields):
    feed = Feed(network, ())
    feed.send(*({"evidence": case, **fields} for case in cases))
    return {notice.kind: notice for notice in feed.processor.status().notices}


@pytest.mark.parametrize("hide", [(), ("ill",)])
@pytest.mark.parametrize("recorded", [(0.8, 0.0), (0.9, 0.2)])
def test_writing_down_mostly_what_is_abnormal_is_noticed(recorded, hide):
    notice = noticed(NETWORK, simulate(NETWORK, 8000, recorded=recorded, hide=hide, seed=1))["not_at_random"]
    assert set(notice.nodes) == {node["name"] for node in SYMPTOMS} and "--blank informative" in notice.message


def test_nothing_is_noticed_once_the_blanks_have_a_meaning_or_in_partial_cases():
    cases = list(simulate(NETWORK, 1000, recorded=(0.8, 0.0), seed=1))
    assert noticed(NETWORK, cases)
    assert not noticed(build([root("ill", 0.3), *SYMPTOMS], blank="informative"), cases).get("not_at_random")
    assert not noticed(NETWORK, cases, partial=True).get("not_at_random")


@pytest.mark.parametrize("seed", range(6))
def test_values_lost_by_chance_raise_nothing_even_under_a_wrong_prior(seed):
    cases = simulate(load(TRUE_PUMP), 2000, missing=0.15 * (seed + 0.5), seed=seed)
    assert "not_at_random" not in noticed(load(PUMP), cases)


def test_tests_that_are_ordered_by_what_was_seen_are_missing_at_random():
    chance = random.Random(1)
    cases = (
        {
            name: it
            for name, it in case.items()
            if name == "ill" or chance.random() < (0.9 if case["ill"] == "yes" else 0.1)
        }
        for case in simulate(NETWORK, 5000, seed=1)
    )
    assert not noticed(NETWORK, cases)


def test_alike_states_are_noticed_only_while_their_node_is_hidden():
    twins = build([root("h", 0.5), *(child(name, "h", 0.5, 0.5) for name in "xzw")])
    assert noticed(twins, simulate(twins, 30, hide=["h"], seed=1))["alike_states"].nodes == ("h",)
    assert not noticed(twins, simulate(twins, 3, hide=["h"], seed=1))  # so few may lack it by chance
    assert not noticed(twins, simulate(twins, 30, missing=0.5, seed=1))
    assert not noticed(NETWORK, simulate(NETWORK, 30, hide=["ill"], seed=1))
