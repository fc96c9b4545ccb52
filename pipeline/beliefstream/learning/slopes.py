"""The derivative of one case's ln P(e) with respect to every parameter."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.errors import ImpossibleCaseError
from beliefstream.inference.evidence import UNOBSERVED, Evidence
from beliefstream.inference.plan import NO_ROW, Scratch, Tables
from beliefstream.inference.readout import read_slopes
from beliefstream.jit import entry_kernel
from beliefstream.learning import kernel
from beliefstream.learning.learner import Learner
from beliefstream.network.model import Floats


def slopes(learner: Learner, evidence: Evidence) -> Floats:
    """∂ ln P(e)/∂θ for every state of every row, laid out like `Network.flat_parameters`.

    No state takes the remainder here: less the entry of its row's reference state, an entry is b of eq. 13.
    Families with no finding at or below them get zeros. Nothing is learned.
    """
    cases, errors = learner._encoder.encode([evidence])
    if errors:
        raise errors[0]
    out = np.zeros_like(learner._rows.mean)
    # Asking for the posterior of a node with a finding runs the backward pass and revives no barren node.
    target = np.flatnonzero(cases.findings[0] != UNOBSERVED)[:1]
    if not len(target):
        return out
    tables = learner._plan.tables
    log_likelihood, posterior = np.zeros(1), np.zeros((1, tables.sizes[target[0]]))
    for work in (learner._plain_work, learner._wide_work):
        state = learner._plan, learner._scratch, work, learner._rows
        if kernel.run_cases(*state, cases, 0, 1, kernel.NO_LEARNING, target, log_likelihood, posterior, learner._tally):
            break
    if log_likelihood[0] == -math.inf:
        raise ImpossibleCaseError
    _gather(tables, learner._scratch, work, cases.likelihoods, out)
    return out


@entry_kernel
def _gather(tables: Tables, scratch: Scratch, work: NDArray[Any], likelihoods: Floats, out: Floats) -> None:
    for variable in range(len(tables.sizes)):
        if tables.first_row[variable] != NO_ROW:
            for row in range(scratch.reached_start[variable], scratch.reached_start[variable + 1]):
                start = tables.source[variable] + scratch.reached[row, 0] * tables.sizes[variable]
                read_slopes(tables, scratch, work, likelihoods, variable, scratch.reached[row, 1], out[start:])
