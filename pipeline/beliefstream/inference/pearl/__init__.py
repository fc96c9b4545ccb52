"""The paper's own algorithm: Pearl's π and λ messages, with local conditioning for loops.

`trace` shows its numbers. It shares no arithmetic with the engine, so each checks the other.

    tables.py       potentials, the tables that messages are made of
    cutset.py       cuts the network's loops
    families.py     the equations of one table (section 2.3) or one gate (section 3)
    propagation.py  sends every message of a case
    working.py      collects each family's messages and its Δ, with their equation numbers
"""

# The most table entries of one propagation. That takes a few seconds and a few hundred MiB.
DEFAULT_MAX_ENTRIES = 10_000_000
