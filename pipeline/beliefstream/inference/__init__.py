"""Exact inference by variable elimination.

A network's structure is compiled once, in Python:

    factors.py      rewrites each gate as a chain of small tables
    ordering.py     chooses an elimination order
    schedule.py     turns the order into steps that each multiply two tensors
    packing.py      stores tables and steps as the flat arrays of plan.py
    compiler.py     does all of these, within a memory limit

Kernels then run the plan for each case:

    slicing.py      loads the part of each table that agrees with the findings
    contraction.py  runs the steps forward for P(e), and backward for its derivatives
    readout.py      turns the derivatives into posteriors and gradients
    layouts.py      caches the index arithmetic of tables and steps between cases
    arithmetic.py   has the numbers for a P(e) that is too small for a double

There are four other ways to answer:

    per_case.py     makes a plan for one costly case
    vectorized.py   runs several cases at once with SIMD, on the circuit of circuit.py
    questions/      joint posteriors, most probable explanations and interventions
    pearl/          the paper's own π and λ messages, for `trace`

docs/internals/inference.md gives an overview.
"""
