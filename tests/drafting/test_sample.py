"""The bounded sample behind `init` and `suggest`."""

import numpy as np
import pytest

from beliefstream.cases.events import CaseEvent
from beliefstream.drafting import sample as module
from beliefstream.drafting.sample import Sample


def sampled(cases, most):
    sample = Sample(most)
    for case in cases:
        sample.add(case)
    return sample


def test_it_is_drawn_evenly_from_the_whole_log():
    sample = sampled((CaseEvent({"n": n}) for n in range(20_000)), 1000)
    numbers = [case.evidence["n"] for case in sample.in_order()]
    assert numbers == sorted(case.evidence["n"] for case in sample.shuffled()) and len(set(numbers)) == 1000
    assert np.histogram(numbers, 4, (0, 20_000))[0] == pytest.approx([250] * 4, abs=45)


def test_a_weight_is_drawn_as_that_many_repeats():
    weighted = sampled([CaseEvent({"n": n}, weight=n % 4) for n in range(100)], 50)
    assert (
        weighted.shuffled() == sampled([CaseEvent({"n": n}) for n in range(100) for _ in range(n % 4)], 50).shuffled()
    )
    assert sampled([CaseEvent({"n": 1}, weight=1.25)], 5).in_order() == [
        CaseEvent({"n": 1}, weight=it) for it in (1, 0.25)
    ]


def test_large_cases_make_a_smaller_sample(monkeypatch):
    monkeypatch.setattr(module, "_MOST_BYTES", 100_000)
    assert len(sampled([CaseEvent({"note": "x" * 9000})] * 500, 100).shuffled()) == 11
