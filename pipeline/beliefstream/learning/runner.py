"""Gives the kernel a plan and a workspace for each case, in the number type that the case needs."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from beliefstream.cases.encoding import UNOBSERVED, EncodedCases
from beliefstream.common.errors import CaseError, ImpossibleCaseError
from beliefstream.inference.compiler import Compiled, TooLarge, compile_network
from beliefstream.inference.per_case import LEAST_COSTLY, cost_of, first_costly, plan_case
from beliefstream.inference.plan import FIRST_TENSOR, allocate_scratch
from beliefstream.inference.vectorized import Lanes, suits_lanes
from beliefstream.jit import Bound
from beliefstream.learning import kernel
from beliefstream.network.model import Floats, Integers, Network

# An unobserved leaf gate joins its causes if its posterior is wanted, so only a few are asked for at once.
_LEAF_GATES_AT_ONCE = 8
# A run can end early, and the cases after that point are then costed again.
_CASES_COSTED_AT_ONCE = 32
# Planning one case in Python takes about as long as this many products.
_PRODUCTS_PER_PLAN = 20_000_000
_CIRCUITS_KEPT = 4


class Job(NamedTuple):
    """A batch, what to do with it, and where its answers go. `errors` grows by the cases that cannot be run."""

    state: kernel.State
    cases: EncodedCases
    rule: int
    targets: Integers
    log_likelihood: Floats
    out: Floats
    errors: dict[int, CaseError]


class _Workspace:
    def __init__(self, compiled: Compiled) -> None:
        self.plan = compiled.plan
        self.scratch = allocate_scratch(compiled.plan, compiled.entries)
        self._wide = np.empty(2 * (compiled.entries + FIRST_TENSOR), dtype=np.complex128)
        self._plain = self._wide.view(np.float64)
        self._kernels: deque[tuple[kernel.State, bool, Bound]] = deque(maxlen=4)
        self._turns = (
            2 * compiled.products + 3 * compiled.entries + 40 * len(compiled.plan.tables.sizes)
        )

    def call(self, job: Job, start: int, stop: int, wide: bool) -> int:
        run = next(
            (it for state, is_wide, it in self._kernels if state is job.state and is_wide == wide),
            None,
        )
        if run is None:
            work, state = (self._wide, job.state) if wide else (self._plain, job.state.lean())
            run = Bound(kernel.run_cases, self.plan, self.scratch, work, state)
            self._kernels.appendleft((job.state, wide, run))
        rest = job.cases, start, stop, job.rule, job.targets, job.log_likelihood, job.out
        # Only a question may be interpreted, so that what is learned never depends on how it was run.
        if job.rule == kernel.NO_LEARNING and stop > start:
            return run.for_work((stop - start) * self._turns, *rest)
        return run(*rest)

    def advance(self, job: Job, start: int, stop: int) -> int:
        case = self.call(job, start, stop, wide=False)
        if case == stop or job.state.tally[kernel.DRIFTED]:
            return case
        self.call(job, case, case + 1, wide=True)
        if job.log_likelihood[case] == -math.inf:
            job.errors[case] = ImpossibleCaseError()
        return case + 1


class Runner:
    def __init__(self, network: Network, memory_limit: int) -> None:
        self._network = network
        self._memory_limit = memory_limit
        self._compiled = compile_network(network, memory_limit)
        self._workspace = _Workspace(self._compiled)
        #: The number of states of each node.
        self.sizes = self._compiled.plan.tables.sizes[: len(network.nodes)]
        #: About how much work one case is at the most.
        self.products = _PRODUCTS_PER_PLAN if self._compiled.each_case else self._compiled.products
        self.has_lanes = suits_lanes(self._compiled)
        self._lanes: dict[tuple[bytes, int], Lanes] = {}
        parents = {parent for node in network.nodes for parent in node.parents}
        self._is_leaf_gate = np.array(
            [bool(node.gate) and node.name not in parents for node in network.nodes]
        )

    def warm_up(self, job: Job, wide: bool) -> None:
        self._workspace.call(job, 0, 0, wide)
        if self._compiled.each_case or self._compiled.cost > LEAST_COSTLY:
            self._first_costly(job, 0, 0)
            nothing = np.full(len(self.sizes), UNOBSERVED, dtype=np.int32)
            cost_of(self._workspace.plan, self._workspace.scratch, nothing, job.targets)

    def advance(self, job: Job, start: int, stop: int) -> int:
        """Run some cases from `start` on, and return the next. An error or a drift alarm is that of the last."""
        if (
            not self._compiled.each_case
            and (costly := self._first_costly(job, start, stop)) > start
        ):
            return self._workspace.advance(job, start, costly)
        try:
            if start not in job.errors:
                self._run_alone(job, start)
        except TooLarge as excess:
            job.errors[start] = CaseError(
                f"the case {excess.describe(self._network, self._memory_limit)}. "
                "Leave out some of the gates that it sees present, or raise --memory-limit",
                "too_costly",
            )
        return start + 1

    def run_vectorized(self, job: Job) -> None:
        """Run all of a job that learns nothing, and whose gradients, if any, are summed."""
        mean = job.state.rows.mean
        key = (job.targets.tobytes(), job.rule)
        if key not in self._lanes:
            self._lanes = {} if len(self._lanes) >= _CIRCUITS_KEPT else self._lanes
            self._lanes[key] = Lanes(
                self._compiled, len(mean), job.targets, job.rule == kernel.GRADIENTS_ONLY
            )
        self._lanes[key].run(mean, job.cases, job.log_likelihood, job.out)
        for case in np.flatnonzero(np.isnan(job.log_likelihood)).tolist():
            self.advance(job, case, case + 1)

    def _first_costly(self, job: Job, start: int, stop: int) -> int:
        """It depends on the findings alone, so neither batches nor targets change what is learned."""
        if self._compiled.cost <= LEAST_COSTLY:
            return stop
        stop = min(stop, start + _CASES_COSTED_AT_ONCE)
        return first_costly(
            self._workspace.plan, self._workspace.scratch, job.cases.findings, start, stop
        )

    def _run_alone(self, job: Job, case: int) -> None:
        """Posteriors get plans of their own, so that the choice of targets changes nothing that is learned."""

        def run(part: Job) -> None:
            findings = job.cases.findings[case]
            planned = plan_case(
                self._compiled, self._workspace.scratch, findings, part.targets, self._memory_limit
            )
            (self._workspace if planned is self._compiled else _Workspace(planned)).advance(
                part, case, case + 1
            )

        costly = self._is_leaf_gate[job.targets] & (
            job.cases.findings[case, job.targets] == UNOBSERVED
        )
        groups = np.where(costly, (np.cumsum(costly) - 1) // _LEAF_GATES_AT_ONCE + 1, 0)
        columns = np.repeat(groups, self.sizes[job.targets])
        for group in np.unique(groups):
            out = np.zeros((len(job.out), np.count_nonzero(columns == group)))
            run(
                job._replace(rule=kernel.NO_LEARNING, targets=job.targets[groups == group], out=out)
            )
            if case in job.errors:
                return
            job.out[case, columns == group] = out[case]
        if job.rule != kernel.NO_LEARNING or not len(job.targets):
            run(job._replace(targets=job.targets[:0]))
