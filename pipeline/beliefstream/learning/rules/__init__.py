"""The learning rules, which update one row of parameters after a case.

row.py             how the kernel hands rows to a rule; read this first
gaussian.py        the paper's rule, eq. 11 to 13
stick_breaking.py  the rule auto: the paper's step, with the skew term that it drops
dirichlet.py       the rule dirichlet: one equivalent sample size for each row
fading.py          forgetting, which follows any rule
feasibility.py     repairs σs that no distribution can have
"""
