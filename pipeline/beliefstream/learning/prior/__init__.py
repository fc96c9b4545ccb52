"""Tells the expert's prior from what the cases added, for trust, revisions and pooling.

counts.py            converts between means with σs, and counts of cases
sufficient_stats.py  splits a row's counts into the effective prior's and the cases'
trust.py             judges how many cases the prior is really worth
reviewing.py         applies that judgement at intervals, while a model learns
revising.py          moves the cases' statistics to a corrected prior
plain_steps.py       estimates the statistics behind the rule gaussian, which counts no cases
"""
