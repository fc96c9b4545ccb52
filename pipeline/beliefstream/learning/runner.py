"""Runs cases through the kernel, with the inference plan and the number type that each needs.

Most cases run on the network's own plan, in doubles. A case whose P(e) is too small for a double
runs again in wide numbers (inference/arithmetic.py). A case that would be slow on the network's
plan gets a plan of its own (inference/per_case.py).
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from beliefstream.cases.encoded import UNOBSERVED, EncodedCases
from beliefstream.common.errors import CaseError, ImpossibleCaseError
from beliefstream.inference.compiler import Compiled, TooLarge, compile_network
from beliefstream.inference.per_case import LEAST_COSTLY, cost_of, first_costly, plan_case
from beliefstream.inference.vectorized import CircuitRunner, suits_circuit
from beliefstream.jit import Bound
from beliefstream.learning import kernel
from beliefstream.learning.working_memory import WorkingMemory, lender_for
from beliefstream.network.model import Floats, Integers, Network

# Asking for the posterior of an unobserved leaf gate puts its causes into one clique. So only this
# many are asked for in one pass.
_LEAF_GATES_AT_ONCE = 8
# The kernel can stop early, and the cost of the remaining cases is then estimated again.
_CASES_COSTED_AT_ONCE = 32
# Planning one case in Python takes about as long as this many products.
_PRODUCTS_PER_PLAN = 20_000_000
_CIRCUITS_KEPT = 4
_BOUND_KERNELS_KEPT = 4


class Job(NamedTuple):
    """A batch of cases, what to do with it, and the arrays that get its answers.

    See `kernel.run_cases` for the fields. Each case that cannot be run is added to `errors`.
    """

    state: kernel.State
    cases: EncodedCases
    rule: int
    targets: Integers
    log_likelihood: Floats
    out: Floats
    errors: dict[int, CaseError]


class _Workspace:
    """Calls the kernel with one plan and one working memory."""

    def __init__(self, compiled: Compiled, memory: WorkingMemory) -> None:
        self.plan = compiled.plan
        self.scratch = memory.scratch
        self._wide = memory.wide
        self._plain = memory.plain
        self._kernels: deque[tuple[kernel.State, bool, Bound]] = deque(maxlen=_BOUND_KERNELS_KEPT)
        variables = len(compiled.plan.tables.sizes)
        self._iterations_per_case = 2 * compiled.products + 3 * compiled.entries + 40 * variables

    def call(self, job: Job, start: int, stop: int, wide: bool) -> int:
        """Call the kernel once, and return the first case that it did not run."""
        run = self._bound_kernel(job.state, wide)
        arguments = (job.cases, start, stop, job.rule, job.targets, job.log_likelihood, job.out)
        # Learning is never interpreted, so that what is learned cannot depend on how it was run.
        if job.rule == kernel.NO_LEARNING and stop > start:
            return run.for_work((stop - start) * self._iterations_per_case, *arguments)
        return run(*arguments)

    def advance(self, job: Job, start: int, stop: int) -> int:
        """Run cases in doubles, and the first that needs it in wide numbers. Return the next."""
        case = self.call(job, start, stop, wide=False)
        if case == stop or job.state.tally[kernel.DRIFTED]:
            return case
        self.call(job, case, case + 1, wide=True)
        if job.log_likelihood[case] == -math.inf:
            job.errors[case] = ImpossibleCaseError()
        return case + 1

    def _bound_kernel(self, state: kernel.State, wide: bool) -> Bound:
        """The kernel with this workspace and state as its first arguments."""
        for bound_state, is_wide, bound in self._kernels:
            if bound_state is state and is_wide == wide:
                return bound
        if wide:
            bound = Bound(kernel.run_cases, self.plan, self.scratch, self._wide, state)
        else:
            bound = Bound(kernel.run_cases, self.plan, self.scratch, self._plain, state.lean())
        self._kernels.appendleft((state, wide, bound))
        return bound


class Runner:
    """Compiles one network's structure, and runs jobs on it within a memory limit."""

    def __init__(self, network: Network, memory_limit: int) -> None:
        self._network = network
        self._memory_limit = memory_limit
        self._compiled = compile_network(network, memory_limit)
        self._lender = lender_for(self._compiled)
        self._workspaces: dict[WorkingMemory, _Workspace] = {}
        #: The number of states of each node.
        self.sizes = self._compiled.plan.tables.sizes[: len(network.nodes)]
        #: About how many multiplications one case takes at the most.
        self.products = _PRODUCTS_PER_PLAN if self._compiled.each_case else self._compiled.products
        #: Whether the network is small enough for `run_vectorized`.
        self.has_circuit = suits_circuit(self._compiled)
        self._circuits: dict[tuple[bytes, int], CircuitRunner] = {}
        parents = {parent for node in network.nodes for parent in node.parents}
        self._is_leaf_gate = np.array(
            [bool(node.gate) and node.name not in parents for node in network.nodes]
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_workspaces": {}}  # a copy borrows its own

    def warm_up(self, job: Job, wide: bool) -> None:
        """Load or compile the kernels that such a job needs, without running a case."""
        with self._lender.lending() as memory:
            workspace = self._workspace_in(memory)
            workspace.call(job, 0, 0, wide)
            if self._compiled.each_case or self._compiled.cost > LEAST_COSTLY:
                self._first_costly(workspace, job, 0, 0)
                no_findings = np.full(len(self.sizes), UNOBSERVED, dtype=np.int32)
                cost_of(workspace.plan, workspace.scratch, no_findings, job.targets)

    def advance(self, job: Job, start: int, stop: int) -> int:
        """Run at least one case from `start` on, and return the next to run.

        If this adds an error or makes a drift alarm due, the last case that was run caused it.
        """
        with self._lender.lending() as memory:
            return self._advance(self._workspace_in(memory), job, start, stop)

    def _workspace_in(self, memory: WorkingMemory) -> _Workspace:
        if memory not in self._workspaces:
            self._workspaces[memory] = _Workspace(self._compiled, memory)
        return self._workspaces[memory]

    def _advance(self, workspace: _Workspace, job: Job, start: int, stop: int) -> int:
        if not self._compiled.each_case:
            first_costly_case = self._first_costly(workspace, job, start, stop)
            if first_costly_case > start:
                return workspace.advance(job, start, first_costly_case)
        try:
            if start not in job.errors:
                self._run_alone(workspace, job, start)
        except TooLarge as excess:
            job.errors[start] = CaseError(
                f"the case {excess.describe(self._network, self._memory_limit)}. "
                "Leave out some of the gates that it sees present, or raise --memory-limit",
                "too_costly",
            )
        return start + 1

    def run_vectorized(self, job: Job) -> None:
        """Run a whole job with one case in each SIMD lane.

        The job must learn nothing. If it asks for gradients, they are summed.
        """
        mean = job.state.rows.mean
        key = (job.targets.tobytes(), job.rule)
        if key not in self._circuits:
            if len(self._circuits) >= _CIRCUITS_KEPT:
                self._circuits = {}
            self._circuits[key] = CircuitRunner(
                self._compiled,
                parameters=len(mean),
                targets=job.targets,
                with_gradients=job.rule == kernel.GRADIENTS_ONLY,
            )
        self._circuits[key].run(mean, job.cases, job.log_likelihood, job.out)
        # A NaN marks a case that needs wide numbers, which the circuit does not have.
        for case in np.flatnonzero(np.isnan(job.log_likelihood)).tolist():
            self.advance(job, case, case + 1)

    def _first_costly(self, workspace: _Workspace, job: Job, start: int, stop: int) -> int:
        """The first case that needs a plan of its own, or else a case at which to ask again.

        Only the findings decide it, so neither batches nor targets change what is learned.
        """
        if self._compiled.cost <= LEAST_COSTLY:
            return stop
        stop = min(stop, start + _CASES_COSTED_AT_ONCE)
        return first_costly(workspace.plan, workspace.scratch, job.cases.findings, start, stop)

    def _run_alone(self, workspace: _Workspace, job: Job, case: int) -> None:
        """Run one costly case: first for the targets' posteriors, and then to learn it.

        These get separate plans, so that the choice of targets changes nothing that is learned.
        """
        # Group 0 has the cheap targets, and each later group a few unobserved leaf gates.
        is_unobserved = job.cases.findings[case, job.targets] == UNOBSERVED
        is_costly = self._is_leaf_gate[job.targets] & is_unobserved
        groups = np.where(is_costly, (np.cumsum(is_costly) - 1) // _LEAF_GATES_AT_ONCE + 1, 0)
        group_of_column = np.repeat(groups, self.sizes[job.targets])
        for group in np.unique(groups):
            columns = group_of_column == group
            out = np.zeros((len(job.out), np.count_nonzero(columns)))
            targets = job.targets[groups == group]
            question = job._replace(rule=kernel.NO_LEARNING, targets=targets, out=out)
            self._plan_and_run(workspace, question, case)
            if case in job.errors:
                return
            job.out[case, columns] = out[case]
        if job.rule != kernel.NO_LEARNING or not len(job.targets):
            self._plan_and_run(workspace, job._replace(targets=job.targets[:0]), case)

    def _plan_and_run(self, workspace: _Workspace, job: Job, case: int) -> None:
        planned = plan_case(
            self._compiled,
            workspace.scratch,
            findings=job.cases.findings[case],
            wanted=job.targets,
            memory_limit=self._memory_limit,
        )
        if planned is not self._compiled:
            workspace = _Workspace(planned, WorkingMemory(planned))
        workspace.advance(job, case, case + 1)
