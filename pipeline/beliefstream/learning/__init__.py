"""Learns a network's parameters from cases, one case at a time, by the method of Díez (1993).

    engine.py     holds a model's parameters, and runs batches of cases
    runner.py     chooses the inference plan and the number type for each case
    kernel.py     the compiled loop: predict a case, take its gradient, update the rows
    rules/        the update of one row, and fading
    prior/        tells the prior from the cases' sufficient statistics, and learns trust
    fleet/        a model for each member of a fleet
    drift.py      detects that the cases no longer fit the model
    filling.py    turns informative blanks into findings
    gradients.py  gives each case's gradient, for EM and the audit

Equation numbers are the paper's. docs/internals/method.md explains the method.
"""
