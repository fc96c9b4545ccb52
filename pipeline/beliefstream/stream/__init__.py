"""The processor: the part of every shell that turns a model's log into results and state.

    events ─ decode ─ CaseBatch ─ admit ─ diagnose ─ learn ─ record ─ results, dead letters

Start at `processor.py`, which drives the four stages. Each has a module of its name. Diagnose
checks conflict and explains, but the posteriors come from learn, whose kernel predicts a case
before it learns it. The other modules hold the stages' state, and what a fleet or a model on
several partitions needs besides.
"""
