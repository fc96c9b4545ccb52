"""A model's parameters, and the machinery that runs batches of cases through the kernel."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from beliefstream.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.inference.evidence import Cases, Encoder, Evidence
from beliefstream.learning import kernel
from beliefstream.learning.drift import DriftDetector
from beliefstream.learning.fading import memory_of
from beliefstream.learning.feasibility import repair
from beliefstream.learning.row import rows_of
from beliefstream.learning.runner import Job, Runner
from beliefstream.network.model import Floats, Network
from beliefstream.options import Rule

_RULE_CODES = {Rule.AUTO: kernel.AUTO, Rule.GAUSSIAN: kernel.GAUSSIAN, Rule.DIRICHLET: kernel.DIRICHLET}
# About a tenth of a second of work at the most, so that callers can show progress and be interrupted.
_PRODUCTS_PER_BATCH = 50_000_000
_LARGEST_BATCH = 2000


class Updates(NamedTuple):
    """Row updates so far: the paper's step, a step that keeps the skew, and steps not taken."""

    plain: int
    skewed: int
    skipped: int


class Answers(NamedTuple):
    """For each case: ln P(e), and the targets' posteriors side by side. Then the errors by index."""

    log_likelihoods: list[float]
    posteriors: Floats
    errors: dict[int, CaseError]


class Engine:
    """What the shells and `Learner` drive. Use it from one thread at a time."""

    def __init__(self, network: Network, rule: Rule, memory_limit: int, prior: Network, learned: int) -> None:
        self.rule, self.structure = rule, network
        self._runner = Runner(network, memory_limit)
        self.encoder = Encoder(network)
        self.rows = rows_of(network)
        self._tally = np.zeros(kernel.DRIFTED + 1, dtype=np.int64)
        #: How many cases have been learned.
        self.learned = learned
        frozen = np.repeat([node.traits.frozen for node in network.nodes], [node.mean.size for node in network.nodes])
        #: Which of the flat parameters are free and not frozen.
        self.learnable = (self.rows.sigma > 0) & ~frozen
        self.drift = DriftDetector(network)
        memory = memory_of(network, prior)
        self._state = kernel.State(self.rows, memory, self.drift.odds, self.drift.threshold, self._tally)
        #: How many cases are worth passing to `run` at once.
        self.batch_size = min(max(_PRODUCTS_PER_BATCH // self._runner.products, 1), _LARGEST_BATCH)
        #: Called when a batch is encoded. The kernel that follows lets other threads run.
        self.on_kernel_start: Callable[[], object] | None = None
        if rule != Rule.GAUSSIAN:
            repair(self.rows)

    @property
    def network(self) -> Network:
        """A copy of the network as it stands now."""
        return self.structure.with_parameters(self.rows.mean, self.rows.sigma)

    @property
    def updates(self) -> Updates:
        return Updates(*self._tally[: kernel.DRIFTED].tolist())

    def flat_parameters(self) -> tuple[Floats, Floats]:
        """`network.flat_parameters()`, without building the network."""
        return self.rows.mean.copy(), self.rows.sigma.copy()

    def free_sigmas(self) -> Floats:
        """The σ of each parameter that can learn."""
        return np.compress(self.learnable, self.rows.sigma)

    def run(
        self, cases: Iterable[Evidence], *, learn: bool, targets: Sequence[str] = (), stop_at_error: bool = False
    ) -> Answers:
        """Predict each case and then learn it. A bad case changes nothing."""
        rule = _RULE_CODES[self.rule] if learn else kernel.NO_LEARNING
        return self._run(*self.encoder.encode(cases), rule, targets, stop_at_error=stop_at_error)

    def slopes(self, cases: Iterable[Evidence]) -> Floats:
        """For each case, a line of ∂ ln P(e)/∂θ laid out like `flat_parameters`. Learns nothing; a bad case raises.

        No state takes the remainder here: less the entry of its row's reference state, an entry is b of eq. 13.
        Families with no finding at or below them get zeros.
        """
        _, slopes, errors = self._run(*self.encoder.encode(cases), kernel.SLOPES_ONLY, [], stop_at_error=True)
        if errors:
            raise errors[min(errors)]
        return slopes

    def prior_log_likelihoods(self, cases: Iterable[Evidence]) -> list[float]:
        """ln P(e) of each case at the prior's means, and −∞ for a case that is bad or impossible."""
        state = self._state._replace(rows=self.rows._replace(mean=self._state.memory.prior_mean))
        values, _, errors = self._run(*self.encoder.encode(cases), kernel.NO_LEARNING, [], state=state)
        return [-math.inf if index in errors else value for index, value in enumerate(values)]

    def warm_up(self, wide: bool = True) -> None:
        """Load or compile the kernels now, so that no case has to wait for them.

        Only impossible and extremely unlikely cases need the `wide` one.
        """
        job = self._job(*self.encoder.encode([]), kernel.NO_LEARNING, [], self._state)
        for is_wide in {False, wide}:
            self._runner.warm_up(job, is_wide)

    def columns(self, targets: Sequence[str]) -> list[tuple[tuple[str, ...], slice]]:
        """Each target's states, and their place among the posteriors that the kernel writes."""
        columns, width = [], 0
        for name in targets:
            if name not in self.structure.index:
                raise BeliefstreamError(f"unknown target node {quoted(name)}. {suggestion(name, self.structure.index)}")
            states = self.structure[name].states
            columns.append((states, slice(width, width := width + len(states))))
        return columns

    def _job(
        self, cases: Cases, errors: dict[int, CaseError], rule: int, targets: Sequence[str], state: kernel.State
    ) -> Job:
        count = len(cases.findings)
        nodes = np.array([self.structure.index[name] for name in targets], dtype=np.int64)
        width = len(self.rows.mean) if rule == kernel.SLOPES_ONLY else int(self._runner.sizes[nodes].sum())
        return Job(state, cases, rule, nodes, np.zeros(count), np.zeros((count, width)), errors)

    def _run(
        self,
        cases: Cases,
        errors: dict[int, CaseError],
        rule: int,
        targets: Sequence[str],
        *,
        stop_at_error: bool = False,
        state: kernel.State | None = None,
    ) -> Answers:
        """Run the kernel, and add the impossible cases to `errors`."""
        job = self._job(cases, errors, rule, targets, state or self._state)
        stop = min(errors) if errors and stop_at_error else len(cases.findings)
        case = 0
        if self.on_kernel_start:
            self.on_kernel_start()
        while case < stop and not (stop_at_error and case - 1 in errors):
            case = self._runner.advance(job, case, stop)
            if self._tally[kernel.DRIFTED]:
                self._tally[kernel.DRIFTED] = 0
                self.drift.raise_alarm(self.learned + case - sum(index < case for index in errors))
        if rule in _RULE_CODES.values():
            self.learned += case - sum(index < case for index in errors)
        return Answers(job.log_likelihood.tolist(), job.out, errors)
