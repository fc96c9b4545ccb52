"""Runs independent cases through a circuit, one case in each SIMD lane.

The answers equal those of the learning kernel to within rounding. A case's answer does not depend
on the cases in the other lanes.
"""

import math

import numpy as np

from beliefstream.cases.encoded import FIRST_SOFT, UNOBSERVED, EncodedCases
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

# A circuit cannot slice its tables by the findings. So it is slower than the learning kernel where
# cliques are large, or where its workspace outgrows the processor's cache.
_MOST_WORK_PER_VARIABLE = 400
_MOST_WORK = 50_000
# The interpreter takes about as long for one line of a tape as for this many loop iterations.
_ITERATIONS_PER_LINE = 10


def suits_circuit(compiled: Compiled) -> bool:
    """Whether a network is small enough to run faster as a circuit."""
    most = min(_MOST_WORK_PER_VARIABLE * len(compiled.plan.tables.sizes), _MOST_WORK)
    return not compiled.each_case and compiled.products + compiled.entries <= most


class CircuitRunner:
    """A circuit with its workspace.

    It computes the posteriors of `targets` or, `with_gradients`, the weighted sum of the gradients.
    """

    def __init__(
        self, compiled: Compiled, parameters: int, targets: Integers, with_gradients: bool
    ) -> None:
        circuit = unroll(compiled.plan, parameters, targets.tolist(), with_gradients)
        self._circuit = circuit
        self._targets = targets
        self._with_gradients = with_gradients
        self._work = vectors(circuit.size)
        constants = compiled.plan.tables.constants
        self._work[UNIT] = 1.0
        self._work[MINUS_UNIT] = -1.0
        self._work[FIRST_PARAMETER + parameters : circuit.likelihoods[0]] = constants[:, None]
        # The likelihoods of a gate's helpers stay at 1, as they never have findings.
        self._work[circuit.likelihoods[0] : circuit.unobserved] = 1.0

    def run(self, mean: Floats, cases: EncodedCases, log_likelihood: Floats, out: Floats) -> None:
        """Write each case's ln P(e) into `log_likelihood`, and the answers into `out`.

        A case that needs wide numbers gets NaN for its ln P(e), and nothing in `out`.
        """
        circuit = self._circuit
        work = self._work
        work[FIRST_PARAMETER:][: len(mean)] = mean[:, None]
        gradients = work[circuit.shift + FIRST_PARAMETER :][: len(mean)]
        if self._with_gradients:
            gradients[:] = 0.0
        else:
            cases = cases._replace(weights=np.ones(len(cases.weights)))
        rounds = math.ceil(len(cases.weights) / LANES)
        iterations = _ITERATIONS_PER_LINE * (len(circuit.forward) + len(circuit.backward)) * rounds
        _run_lanes.for_work(iterations)(circuit, work, cases, self._targets, log_likelihood, out)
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
        _run_tape(circuit.forward, work)
        for lane in range(LANES):
            probability = work[circuit.probability, lane]
            work[SEED, lane] = 0.0
            if lane < used and probability > TRUSTED_PROBABILITY:
                log_likelihood[first + lane] = math.log(probability) + cases.log_scale[first + lane]
                work[SEED, lane] = cases.weights[first + lane] / probability
            elif lane < used:
                log_likelihood[first + lane] = math.nan
        _run_tape(circuit.backward, work)
        for lane in range(used):
            if len(targets) and work[SEED, lane]:
                _read_posteriors(circuit, work, lane, targets, out[first + lane])


@kernel
def _run_tape(tape: Tape, work: Floats) -> None:
    lanes = as_vectors(work)
    for line in range(len(tape)):
        product = lanes[at(tape[line, 2])] * lanes[at(tape[line, 3])]
        lanes[at(tape[line, 0])] = lanes[at(tape[line, 1])] + product


@kernel
def _set_findings(
    circuit: Circuit, work: Floats, cases: EncodedCases, first: int, used: int
) -> None:
    """Set the likelihoods and the flags "unobserved" for the `used` cases from `first` on."""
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
    """Write one lane's posteriors: each state's likelihood times its derivative, normalized."""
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
