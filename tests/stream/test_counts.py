"""The counts of a model's events."""

from beliefstream.stream.counts import Counts


def rejecting(*codes):
    counts = Counts()
    for code in codes:
        counts.add_rejected(code)
    return counts


def test_the_reasons_have_one_order_however_they_were_met():
    expected = [("impossible", 1), ("malformed", 2)]
    assert list(rejecting("malformed", "impossible", "malformed").reasons.items()) == expected
    assert list(rejecting("impossible", "malformed", "malformed").reasons.items()) == expected
    assert list(rejecting("malformed").joined([rejecting("impossible", "malformed")]).reasons.items()) == expected
