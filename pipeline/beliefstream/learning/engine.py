"""`Engine`: a model's parameters, and the machinery that runs batches of cases through the
kernel.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoded import UNOBSERVED, EncodedCases
from beliefstream.cases.encoding import EncodedBatch, Encoder
from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.common.heartbeat import heartbeat
from beliefstream.common.options import Fleet, Rule
from beliefstream.inference.readout import gradients_for
from beliefstream.learning import kernel
from beliefstream.learning.drift import DriftDetector
from beliefstream.learning.filling import BlankFiller
from beliefstream.learning.fleet.member_rows import no_roster
from beliefstream.learning.fleet.members import Members
from beliefstream.learning.hidden_labels import Interleaving, Questions, blank_out, joined
from beliefstream.learning.prior.reviewing import PriorReviewer, check_rule
from beliefstream.learning.prior.sufficient_stats import SufficientStats
from beliefstream.learning.rules.fading import memory_of
from beliefstream.learning.rules.feasibility import load_kernels, repair
from beliefstream.learning.rules.row import rows_of
from beliefstream.learning.runner import Job, Runner
from beliefstream.network.blanks import unfolded, without_blanks
from beliefstream.network.model import Floats, Integers, Network

_RULE_CODES = {
    Rule.AUTO: kernel.AUTO,
    Rule.GAUSSIAN: kernel.GAUSSIAN,
    Rule.DIRICHLET: kernel.DIRICHLET,
}
# About a tenth of a second of work at the most, so that callers can show progress and be stopped.
_PRODUCTS_PER_BATCH = 50_000_000
_LARGEST_BATCH = 2000
_NO_ROWS = np.zeros(0, dtype=np.int64)


class Updates(NamedTuple):
    """How many times a row was updated so far."""

    #: Under the rule gaussian.
    plain: int
    #: Under the other rules.
    skewed: int
    #: The steps that were not taken.
    skipped: int


class Answers(NamedTuple):
    """What the kernel said of each case of a batch."""

    #: ln P(e).
    log_likelihoods: list[float]
    #: A row for each case, with the targets' posteriors side by side.
    posteriors: Floats
    #: By row.
    errors: dict[int, CaseError]
    #: A posterior for each of the `Questions`, or NaNs where the rest of the case is impossible.
    replies: dict[str, Floats]


class Engine:
    """What the shells and `Learner` drive. Use it from one thread at a time.

    Its networks are unfolded: a blank that says something has a recorder node. `prior` is the
    network that learning began with, and `learned` counts the cases since.
    """

    def __init__(
        self, network: Network, rule: Rule, memory_limit: int, prior: Network, learned: int
    ) -> None:
        network = unfolded(network)
        check_rule(rule, network.trust)
        self.rule = rule
        #: The network as it came. `rows` has its parameters as they stand.
        self.structure = network
        self.rows = rows_of(network)
        self.blanks = BlankFiller(network)
        self.encoder = Encoder(network)
        self._runner = Runner(network, memory_limit)
        #: How many cases have been learned.
        self.learned = learned
        is_frozen = np.repeat(
            [node.traits.frozen for node in network.nodes],
            [node.mean.size for node in network.nodes],
        )
        #: Which of the flat parameters are free and not frozen.
        self.learnable = (self.rows.sigma > 0) & ~is_frozen
        self.drift = DriftDetector(network)
        if rule != Rule.GAUSSIAN:
            repair(self.rows)
        self.reviewer = PriorReviewer(network, unfolded(prior), rule, self.rows, learned)

        memory = memory_of(network, self.reviewer.expert)
        if memory.rate.any():
            ledger = self.reviewer.ledger
            memory = memory._replace(
                prior_spread=ledger.stated_spread(),
                ceiling=ledger.ceiling,
                effective_prior=ledger.effective_prior,
            )
        self._tally = np.zeros(kernel.DRIFTED + 1, dtype=np.int64)
        self._state = kernel.State(
            self.rows,
            gradients_for(self.rows.start, self.rows.sigma),
            is_frozen[self.rows.start[:-1]],
            self.drift.odds,
            self.drift.threshold,
            self._tally,
            memory,
            no_roster(),
        )
        self._prior_state = self._state._replace(rows=self.rows._replace(mean=memory.prior_mean))
        #: In a fleet, once `prepare_to_share` was called.
        self.members: Members | None = None
        #: How many cases are worth passing at once.
        self.batch_size = min(max(_PRODUCTS_PER_BATCH // self._runner.products, 1), _LARGEST_BATCH)
        #: Called just before the kernel starts, which lets other threads run.
        self.on_kernel_start: Callable[[], object] | None = None

    @property
    def network(self) -> Network:
        """A copy of the network as it stands now."""
        network = self._without_effective_prior().with_parameters(self.rows.mean, self.rows.sigma)
        if self.reviewer.learns_trust and self.reviewer.weight:
            return self.reviewer.recorded_in(network)
        return network

    @property
    def sufficient_stats(self) -> SufficientStats:
        """What the cases have added to the prior."""
        return self.reviewer.ledger.added(self.rows.mean, self.rows.sigma)

    @property
    def updates(self) -> Updates:
        return Updates(*self._tally[: kernel.DRIFTED].tolist())

    @cached_property
    def literal(self) -> "Engine":
        """A view of the same live parameters in which no blank says anything.

        Its recorders are nodes like any other.
        """
        view = copy(self)
        view.structure = without_blanks(self.structure)
        view.encoder = Encoder(view.structure)
        view.blanks = BlankFiller(view.structure)
        view.on_kernel_start = None
        return view

    def prepare_to_share(self, fleet: Fleet | None) -> None:
        """Check that the sufficient statistics can be added to other models', and set up a
        fleet.
        """
        if self.rule == Rule.GAUSSIAN:
            raise BeliefstreamError(
                "the rule gaussian keeps no count of cases to share. Use --rule auto or dirichlet"
            )
        if fleet:
            self.members = Members(self.structure, self.rows, self.reviewer.ledger, fleet)
            memory = self._state.memory
            assert memory is not None
            # Each member fades by itself, so the rows must not fade too.
            self._state = self._state._replace(memory=memory._replace(rate=0 * memory.rate))

    def flat_parameters(self) -> tuple[Floats, Floats]:
        """`network.flat_parameters()`, without building the network."""
        return self.rows.mean.copy(), self.rows.sigma.copy()

    def free_sigmas(self) -> Floats:
        """The σ of each parameter that can learn."""
        return np.compress(self.learnable, self.rows.sigma)

    def labels(self, named: Iterable[str] = ()) -> set[str]:
        """The nodes whose blanks must not be read in a diagnosis, lest they give a label away."""
        return {*named, *self.structure.targets}

    def columns(self, targets: Sequence[str]) -> list[tuple[tuple[str, ...], slice]]:
        """Each target's states, and their place among the posteriors that the kernel writes."""
        columns = []
        start = 0
        for name in targets:
            if name not in self.structure.index:
                raise BeliefstreamError(
                    f"unknown target node {quoted(name)}. {suggestion(name, self.structure.index)}"
                )
            states = self.structure[name].states
            columns.append((states, slice(start, start + len(states))))
            start += len(states)
        return columns

    def encode(self, cases: CaseBatch) -> EncodedBatch:
        """The cases as the other methods take them."""
        return self.encoder.encode(cases)

    def diagnose(
        self,
        batch: EncodedBatch,
        targets: Sequence[str],
        unread: Collection[str] = (),
        *,
        stop_at_error: bool = False,
        vectorized: bool = False,
    ) -> Answers:
        """Predict each case, and learn nothing. The blanks of the nodes in `unread` say nothing.

        `vectorized` is quicker for many cases, but the last bits of its answers may differ.
        """
        cases = self.blanks.filled(batch.cases, unread)
        job = self._job(cases, batch.errors, kernel.NO_LEARNING, targets)
        return self._evaluate(job, stop_at_error, vectorized)

    def learn(
        self,
        batch: EncodedBatch,
        targets: Sequence[str] = (),
        questions: Questions | None = None,
        *,
        stop_at_error: bool = False,
    ) -> Answers:
        """Predict each case, answer the questions about it, and then learn it.

        A bad case changes nothing. With `stop_at_error`, neither do those after it.
        """
        rule = _RULE_CODES[self.rule]
        stated = batch.cases
        questions = questions or {}
        # The pass that learns reads a target's blank, so its posterior has to come from another.
        blank_targets = self._blank_targets(stated, targets)
        asked = dict(questions)
        for name, rows in blank_targets.items():
            asked[name] = np.union1d(rows, questions.get(name, _NO_ROWS))
        if not asked:
            job = self._job(self.blanks.filled(stated), batch.errors, rule, targets)
            return self._learn(job, stop_at_error)

        order = Interleaving(asked, len(stated.findings))
        copies = [self._hiding(stated, name, rows) for name, rows in asked.items()]
        nodes = [*targets, *(name for name in asked if name not in targets)]
        lines = order.lines(copies, self.blanks.filled(stated))
        job = self._job(lines, order.errors_by_line(batch.errors), rule, nodes)
        self._learn(job, stop_at_error, order.case_lines)

        blank_out(job.out, job.errors)
        columns = {name: at for name, (_, at) in zip(nodes, self.columns(nodes), strict=True)}
        width = sum(len(self.structure[name].states) for name in targets)
        posteriors = np.ascontiguousarray(job.out[order.case_lines, :width])
        for name, rows in blank_targets.items():
            posteriors[rows, columns[name]] = job.out[order.lines_of(name, rows), columns[name]]
        replies = {
            name: job.out[order.lines_of(name, rows), columns[name]]
            for name, rows in questions.items()
        }
        log_likelihoods = job.log_likelihood[order.case_lines].tolist()
        return Answers(log_likelihoods, posteriors, order.errors_by_row(job.errors), replies)

    def replies(
        self, batch: EncodedBatch, questions: Questions, *, by_prior: bool = False
    ) -> dict[str, Floats]:
        """Answer the questions alone, at the means as they stand or at the prior's."""
        if not questions:
            return {}
        nodes = list(questions)
        cases = joined([self._hiding(batch.cases, name, rows) for name, rows in questions.items()])
        job = self._job(cases, {}, kernel.NO_LEARNING, nodes, by_prior=by_prior)
        self._evaluate(job)
        blank_out(job.out, job.errors)
        replies = {}
        start = 0
        for name, (_, columns) in zip(nodes, self.columns(nodes), strict=True):
            stop = start + len(questions[name])
            replies[name] = job.out[start:stop, columns]
            start = stop
        return replies

    def gradients(self, cases: Iterable[Evidence]) -> Floats:
        """For each case, a row of ∂ ln P(e)/∂θ laid out like `flat_parameters`. A bad case raises.

        No state takes the remainder here: an entry less that of its row's reference state is the b
        of eq. 13. Families with no finding at or below them get zeros.
        """
        stated, errors = self.encode(CaseBatch.of(cases))
        job = self._job(self.blanks.filled(stated), errors, kernel.GRADIENTS_ONLY, [])
        self._evaluate(job, stop_at_error=True)
        if errors:
            raise errors[min(errors)]
        return job.out

    def gradients_of_encoded(self, cases: EncodedCases) -> Floats:
        """As `gradients`, whatever the cases' weights. An impossible case gets zeros."""
        once = self.blanks.filled(cases._replace(weights=np.ones(len(cases.weights))))
        return self._evaluate(self._job(once, {}, kernel.GRADIENTS_ONLY, [])).posteriors

    def summed_gradients(self, batch: EncodedBatch) -> Answers:
        """As `gradients`, but `posteriors` is one row: their sum by weight, over the good cases."""
        cases = self.blanks.filled(batch.cases)
        job = self._job(cases, dict(batch.errors), kernel.GRADIENTS_ONLY, [], is_summed=True)
        return self._evaluate(job, vectorized=True)

    def log_likelihoods_by_prior(self, batch: EncodedBatch) -> list[float]:
        """ln P(e) of each case at the prior's means, and −∞ for one that is bad or impossible."""
        cases = self.blanks.filled(batch.cases)
        job = self._job(cases, batch.errors, kernel.NO_LEARNING, [], by_prior=True)
        values = self._evaluate(job).log_likelihoods
        return [-math.inf if row in job.errors else value for row, value in enumerate(values)]

    def warm_up(self, wide: bool = True) -> None:
        """Load or compile the kernels now, so that no case has to wait for them.

        Only impossible and extremely unlikely cases need the `wide` one.
        """
        cases, errors = self.encode(CaseBatch.of([]))
        job = self._job(cases, errors, kernel.NO_LEARNING, [])
        for is_wide in {False, wide}:
            self._runner.warm_up(job, is_wide)
        load_kernels(self.rows)

    def _without_effective_prior(self) -> Network:
        """The structure, less the record of the effective prior with which it came."""
        nodes = tuple(
            replace(node, effective_prior=None) if node.effective_prior else node
            for node in self.structure.nodes
        )
        return replace(self.structure, nodes=nodes, weight_learned=0.0)

    def _blank_targets(self, stated: EncodedCases, targets: Sequence[str]) -> Questions:
        """For each target whose blank says something, the finished cases that leave it blank."""
        found = {}
        for name in targets:
            if name in self.blanks:
                is_blank = stated.findings[:, self.structure.index[name]] == UNOBSERVED
                found[name] = np.flatnonzero(is_blank & stated.finished)
        return found

    def _hiding(self, stated: EncodedCases, name: str, rows: Integers) -> EncodedCases:
        """Copies of some cases that are only diagnosed, and say nothing of this node."""
        cases = stated.taken(rows)
        cases.findings[:, self.structure.index[name]] = UNOBSERVED
        return self.blanks.filled(cases._replace(weights=np.zeros(len(rows))), self.labels([name]))

    def _job(
        self,
        cases: EncodedCases,
        errors: dict[int, CaseError],
        rule: int,
        targets: Sequence[str],
        *,
        by_prior: bool = False,
        is_summed: bool = False,
    ) -> Job:
        """What the runner needs, with room for its answers.

        It adds impossible cases to `errors`.
        """
        if self.members is not None and self._state.roster is not self.members.roster:
            self._state = self._state._replace(roster=self.members.roster)  # the fleet has grown
        state = self._prior_state if by_prior else self._state
        count = len(cases.findings)
        nodes = np.array([self.structure.index[name] for name in targets], dtype=np.int64)
        states = int(self._runner.sizes[nodes].sum())
        width = len(self.rows.mean) if rule == kernel.GRADIENTS_ONLY else states
        out = np.zeros((1 if is_summed else count, width))
        return Job(state, cases, rule, nodes, np.zeros(count), out, errors)

    def _begin(self, job: Job, stop_at_error: bool) -> int:
        """Announce that the kernel starts, and return the line before which it is to stop."""
        heartbeat()
        count = len(job.cases.findings)
        if self.on_kernel_start and count:
            self.on_kernel_start()
        return min(job.errors) if job.errors and stop_at_error else count

    def _evaluate(self, job: Job, stop_at_error: bool = False, vectorized: bool = False) -> Answers:
        """Run a job that learns nothing."""
        stop = self._begin(job, stop_at_error)
        if vectorized and self._runner.has_circuit and self.members is None:
            self._runner.run_vectorized(job)
        else:
            line = 0
            while line < stop and not (stop_at_error and line - 1 in job.errors):
                line = self._runner.advance(job, line, stop)
        return _answers(job)

    def _learn(
        self, job: Job, stop_at_error: bool = False, case_lines: Integers | None = None
    ) -> Answers:
        """Run a job that learns. The lines that count as cases are `case_lines`, by default all.

        The kernel hands back at a drift alarm, a review of the prior and a weight above 1.
        """
        stop = self._begin(job, stop_at_error)
        heavy_lines = deque(np.flatnonzero(job.cases.weights > 1).tolist())
        learned_before = self.learned
        line = 0
        while line < stop and not (stop_at_error and line - 1 in job.errors):
            end = min(heavy_lines[0] + 1, stop) if heavy_lines else stop
            line = self._learn_until_review(job, line, end)
            self.learned = learned_before + _count_learned(line, job.errors, case_lines)
            if self._tally[kernel.DRIFTED]:
                self._tally[kernel.DRIFTED] = 0
                self.drift.raise_alarm(self.learned)
            if heavy_lines and heavy_lines[0] < line and heavy_lines.popleft() not in job.errors:
                self._learn_rest_of_weight(job, line - 1)
        return _answers(job)

    def _learn_until_review(self, job: Job, start: int, stop: int) -> int:
        """Learn some lines, at most up to the next review of the prior. Return the next line."""
        weights = np.minimum(job.cases.weights[start:stop], 1.0)
        end = self._runner.advance(job, start, start + self.reviewer.lines_until_due(weights))
        if self.members is not None:
            self.members.load_pool()  # which is what a review judges
        weights[[line - start for line in job.errors if start <= line < end]] = 0.0
        self.reviewer.add(weights[: end - start])
        return end

    def _learn_rest_of_weight(self, job: Job, line: int) -> None:
        """The kernel has learned a weight of 1. Repeat the case, and end with the fraction."""
        left = float(job.cases.weights[line]) - 1
        repeats = math.ceil(left)
        for done in range(0, repeats, self.batch_size):
            numbers = np.arange(done, min(done + self.batch_size, repeats))
            copies = job.cases.taken(np.full(len(numbers), line))
            copies = copies._replace(weights=np.minimum(left - numbers, 1.0))
            self._learn(self._job(copies, {}, job.rule, []), case_lines=_NO_ROWS)


def _answers(job: Job) -> Answers:
    return Answers(job.log_likelihood.tolist(), job.out, job.errors, {})


def _count_learned(lines: int, errors: Collection[int], case_lines: Integers | None) -> int:
    """How many good cases are among the first `lines` of a job."""
    if case_lines is None:
        return lines - sum(line < lines for line in errors)
    done = case_lines[: np.searchsorted(case_lines, lines)]
    return int(np.count_nonzero(~np.isin(done, list(errors)))) if errors else len(done)
