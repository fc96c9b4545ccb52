"""Runs cases that do not depend on each other through a circuit, one in each lane of the processor's vectors.

The answers equal those of the kernel that learns to within rounding, and do not depend on the other lanes.
"""

import math

import numpy as np

from beliefstream.cases.encoding import FIRST_SOFT, UNOBSERVED, EncodedCases
from beliefstream.inference.arithmetic import TRUSTED_PROBABILITY
from beliefstream.inference.circuit import (
    FIRST_PARAMETER,
    MINUS_UNIT,
    SEED,
    UNIT,
    Circuit,
    Tape,
    unroll,
)
from beliefstream.inference.compiler import Compiled
from beliefstream.jit import at, entry_kernel, kernel
from beliefstream.jit.simd import (
    LANES,
    as_vectors,
    each,
    gather,
    how_many,
    next_of,
    vectors,
    where,
)
from beliefstream.network.model import Floats, Integers

# Lanes cannot slice by findings, so they lose where cliques are large, or where the workspace outgrows the cache.
_MOST_WORK_PER_VARIABLE = 400
_MOST_WORK = 50_000
# What a line of a tape takes the interpreter.
_TURNS_PER_LINE = 10


def suits_circuit(compiled: Compiled) -> bool:
    most = min(_MOST_WORK_PER_VARIABLE * len(compiled.plan.tables.sizes), _MOST_WORK)
    return not compiled.each_case and compiled.products + compiled.entries <= most


class CircuitRunner:
    """Gives the posteriors of `targets`, or else `with_gradients` the sum of the gradients by the cases' weights."""

    def __init__(
        self, compiled: Compiled, parameters: int, targets: Integers, with_gradients: bool
    ) -> None:
        self._circuit = circuit = unroll(
            compiled.plan, parameters, targets.tolist(), with_gradients
        )
        self._targets = targets
        self._with_gradients = with_gradients
        self._work = vectors(circuit.size)
        constants = compiled.plan.tables.constants
        self._work[UNIT] = 1.0
        self._work[MINUS_UNIT] = -1.0
        self._work[FIRST_PARAMETER + parameters : circuit.likelihoods[0]] = constants[:, None]
        self._work[circuit.likelihoods[0] : circuit.unobserved] = (
            1.0  # a gate's helpers have no findings
        )

    def run(self, mean: Floats, cases: EncodedCases, log_likelihood: Floats, out: Floats) -> None:
        """A case that needs wide numbers gets a NaN for its ln P(e), and nothing in `out`."""
        circuit = self._circuit
        work = self._work
        work[FIRST_PARAMETER:][: len(mean)] = mean[:, None]
        gradients = work[circuit.shift + FIRST_PARAMETER :][: len(mean)]
        if self._with_gradients:
            gradients[:] = 0.0
        else:
            cases = cases._replace(weights=np.ones(len(cases.weights)))
        turns = (
            _TURNS_PER_LINE
            * (len(circuit.forward) + len(circuit.backward))
            * -(-len(cases.weights) // LANES)
        )
        _run_lanes.for_work(turns)(circuit, work, cases, self._targets, log_likelihood, out)
        if self._with_gradients:
            out[0] += gradients.sum(axis=1)


@entry_kernel
def _run_lanes(
    circuit: Circuit,
    work: Floats,
    cases: EncodedCases,
    targets: Integers,
    log_likelihood: Floats,
    out: Floats,
) -> None:
    for first in range(0, len(log_likelihood), LANES):
        used = min(len(log_likelihood) - first, LANES)
        _set_findings(circuit, work, cases, first, used)
        _play(circuit.forward, work)
        for lane in range(LANES):
            probability = work[circuit.probability, lane]
            work[SEED, lane] = 0.0
            if lane < used and probability > TRUSTED_PROBABILITY:
                log_likelihood[first + lane] = math.log(probability) + cases.log_scale[first + lane]
                work[SEED, lane] = cases.weights[first + lane] / probability
            elif lane < used:
                log_likelihood[first + lane] = math.nan
        _play(circuit.backward, work)
        for lane in range(used):
            if len(targets) and work[SEED, lane]:
                _read_posteriors(circuit, work, lane, targets, out[first + lane])


@kernel
def _play(tape: Tape, work: Floats) -> None:
    lanes = as_vectors(work)
    for line in range(len(tape)):
        lanes[at(tape[line, 0])] = (
            lanes[at(tape[line, 1])] + lanes[at(tape[line, 2])] * lanes[at(tape[line, 3])]
        )


@kernel
def _set_findings(
    circuit: Circuit, work: Floats, cases: EncodedCases, first: int, used: int
) -> None:
    lanes = as_vectors(work)
    starts = circuit.likelihoods
    nodes = cases.findings.shape[1]
    lines = next_of(first, first + used) * nodes
    for node in range(nodes):
        start = starts[node]
        findings = gather(cases.findings, lines + node)
        is_unobserved = findings == UNOBSERVED
        is_soft = findings <= FIRST_SOFT
        lanes[at(circuit.unobserved + node)] = where(is_unobserved, 1.0, 0.0)
        for state in range(starts[node + 1] - start):
            likelihood = where(is_unobserved | (findings == state), 1.0, 0.0)
            if how_many(is_soft):
                soft = gather(cases.likelihoods, where(is_soft, FIRST_SOFT - findings + state, 0))
                likelihood = where(is_soft, soft, likelihood)
            lanes[at(start + state)] = likelihood
    for helper in range(nodes, len(starts) - 1):
        lanes[at(circuit.unobserved + helper)] = each(1.0)


@kernel
def _read_posteriors(
    circuit: Circuit, work: Floats, lane: int, targets: Integers, out: Floats
) -> None:
    column = 0
    for node in targets:
        start = circuit.likelihoods[at(node)]
        end = circuit.likelihoods[at(node + 1)]
        total = 0.0
        for place in range(start, end):
            total += work[at(place), lane] * work[at(circuit.shift + place), lane]
        for place in range(start, end):
            out[at(column)] = work[at(place), lane] * work[at(circuit.shift + place), lane] / total
            column += 1
