"""A model's parameters, and the machinery that runs batches of cases through the kernel."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, groupby, islice
from typing import Any, NamedTuple

import numpy as np

from beliefstream.cases.blocks import Block
from beliefstream.cases.encoding import UNOBSERVED, EncodedCases, Encoder, Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.common.heartbeat import heartbeat
from beliefstream.common.options import Fleet, Rule
from beliefstream.inference.readout import gradients_for
from beliefstream.learning import kernel
from beliefstream.learning.drift import DriftDetector
from beliefstream.learning.filling import BlankFiller
from beliefstream.learning.fleet.member_rows import no_roster
from beliefstream.learning.fleet.members import Members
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
# About a tenth of a second of work at the most, so that callers can show progress and be interrupted.
_PRODUCTS_PER_BATCH = 50_000_000
_LARGEST_BATCH = 2000
_LARGEST_BLOCK = 8000
_NONE = np.zeros(0, dtype=np.int64)


class Updates(NamedTuple):
    """Row updates so far: `plain` under the rule gaussian, `skewed` under the others, and steps not taken."""

    plain: int
    skewed: int
    skipped: int


class EncodedBatch(NamedTuple):
    """Cases as they were stated, with their blanks still open, and the errors by index."""

    cases: EncodedCases
    errors: dict[int, CaseError]


#: For some nodes, the cases in which to diagnose that node with its own finding hidden.
Questions = Mapping[str, Integers]


class Answers(NamedTuple):
    """For each case: ln P(e), and the targets' posteriors side by side. Then the errors by index.

    `replies` has a posterior for each of the questions, or NaNs where the rest of the case is impossible.
    """

    log_likelihoods: list[float]
    posteriors: Floats
    errors: dict[int, CaseError]
    replies: dict[str, Floats]


class Engine:
    """What the shells and `Learner` drive. Its networks are unfolded. Use it from one thread at a time."""

    def __init__(
        self, network: Network, rule: Rule, memory_limit: int, prior: Network, learned: int
    ) -> None:
        network = unfolded(network)
        prior = unfolded(prior)
        check_rule(rule, network.trust)
        self._rule_code = _RULE_CODES[rule]
        self.rule = rule
        self.structure = network
        self.blanks = BlankFiller(network)
        self._runner = Runner(network, memory_limit)
        self.encoder = Encoder(network)
        self.rows = rows_of(network)
        self._tally = np.zeros(kernel.DRIFTED + 1, dtype=np.int64)
        #: How many cases have been learned.
        self.learned = learned
        frozen = np.repeat(
            [node.traits.frozen for node in network.nodes],
            [node.mean.size for node in network.nodes],
        )
        #: Which of the flat parameters are free and not frozen.
        self.learnable = (self.rows.sigma > 0) & ~frozen
        self.drift = DriftDetector(network)
        if rule != Rule.GAUSSIAN:
            repair(self.rows)
        self.reviewer = PriorReviewer(network, prior, rule, self.rows, learned)
        memory = memory_of(network, self.reviewer.expert)
        if memory.rate.any():
            ledger = self.reviewer.ledger
            memory = memory._replace(
                prior_spread=ledger.stated_spread(), ceiling=ledger.ceiling, held=ledger.held
            )
        adapting = frozen[self.rows.start[:-1]], self.drift.odds, self.drift.threshold
        self._state = kernel.State(
            self.rows,
            gradients_for(self.rows.start, self.rows.sigma),
            *adapting,
            self._tally,
            memory,
            no_roster(),
        )
        self._prior_state = self._state._replace(rows=self.rows._replace(mean=memory.prior_mean))
        self.members: Members | None = None
        #: How many cases are worth passing to `run` at once: as a block, which takes little memory, and otherwise.
        self.block_size = min(max(_PRODUCTS_PER_BATCH // self._runner.products, 1), _LARGEST_BLOCK)
        self.batch_size = min(self.block_size, _LARGEST_BATCH)
        #: Called when a batch is encoded. The kernel that follows lets other threads run.
        self.on_kernel_start: Callable[[], object] | None = None

    @property
    def network(self) -> Network:
        """A copy of the network as it stands now."""
        network = self._bare.with_parameters(self.rows.mean, self.rows.sigma)
        return (
            self.reviewer.recorded_in(network)
            if self.reviewer.acts and self.reviewer.weight
            else network
        )

    @property
    def _bare(self) -> Network:
        """The structure, less the record of the prior with which it came."""
        nodes = tuple(
            replace(it, held_prior=None) if it.held_prior else it for it in self.structure.nodes
        )
        return replace(self.structure, nodes=nodes, weight_learned=0.0)

    @property
    def experience(self) -> SufficientStats:
        """What the cases have added to the prior."""
        return self.reviewer.ledger.added(self.rows.mean, self.rows.sigma)

    @property
    def updates(self) -> Updates:
        return Updates(*self._tally[: kernel.DRIFTED].tolist())

    def prepare_to_share(self, fleet: Fleet | None) -> None:
        """Check that the counts can be added to other models', and in a `fleet` learn as its members."""
        if self.rule == Rule.GAUSSIAN:
            raise BeliefstreamError(
                "the rule gaussian keeps no count of cases to share. Use --rule auto or dirichlet"
            )
        if fleet:
            self.members, memory = (
                Members(self.structure, self.rows, self.reviewer.ledger, fleet),
                self._state.memory,
            )
            assert memory is not None
            self._state = self._state._replace(
                memory=memory._replace(rate=0 * memory.rate)
            )  # members fade themselves

    def flat_parameters(self) -> tuple[Floats, Floats]:
        """`network.flat_parameters()`, without building the network."""
        return self.rows.mean.copy(), self.rows.sigma.copy()

    def free_sigmas(self) -> Floats:
        """The σ of each parameter that can learn."""
        return np.compress(self.learnable, self.rows.sigma)

    def encode(self, cases: Iterable[Evidence]) -> EncodedBatch:
        return EncodedBatch(*self.encoder.encode(cases))

    def batches(self, cases: Iterable[Any]) -> Iterator[EncodedBatch]:
        """Of cases and blocks. Cases are encoded as they come, since a generator may yield one dict again and again."""
        for are_blocks, group in groupby(cases, lambda it: type(it) is Block):
            if are_blocks:
                yield from (
                    self.encode(part) for block in group for part in block.parts(self.batch_size)
                )
            while len((batch := self.encode(islice(group, self.batch_size))).cases.weights):
                yield batch

    def labels(self, named: Iterable[str] = ()) -> set[str]:
        """The nodes whose blanks must not be read while a case is diagnosed, lest they give its label away."""
        return {*named, *self.structure.targets}

    def diagnose(
        self,
        batch: EncodedBatch,
        targets: Sequence[str],
        unread: Collection[str] = (),
        *,
        stop_at_error: bool = False,
        vectorized: bool = False,
    ) -> Answers:
        """Learns nothing. The blanks of the nodes in `unread` say nothing.

        `vectorized` is quicker for many cases, but the last bits of its answers may differ.
        """
        cases = self.blanks.filled(batch.cases, unread)
        return self._run(
            cases,
            batch.errors,
            kernel.NO_LEARNING,
            targets,
            stop_at_error=stop_at_error,
            vectorized=vectorized,
        )

    def learn(
        self,
        batch: EncodedBatch,
        targets: Sequence[str] = (),
        questions: Questions | None = None,
        *,
        stop_at_error: bool = False,
    ) -> Answers:
        """Predict each case, answer the questions about it, and then learn it. A bad case changes nothing."""
        rule = self._rule_code
        stated = batch.cases
        questions = questions or {}
        # The pass that learns reads a target's blank, so its posterior has to come from another.
        blank = {
            name: np.flatnonzero(
                (stated.findings[:, self.structure.index[name]] == UNOBSERVED) & stated.finished
            )
            for name in targets
            if name in self.blanks
        }
        asked = {
            **questions,
            **{name: np.union1d(rows, questions.get(name, _NONE)) for name, rows in blank.items()},
        }
        if not asked:
            return self._run(
                self.blanks.filled(stated), batch.errors, rule, targets, stop_at_error=stop_at_error
            )

        parts = [
            *(self._hiding(stated, name, rows) for name, rows in asked.items()),
            self.blanks.filled(stated),
        ]
        owners = np.concatenate([*asked.values(), np.arange(len(stated.findings))])
        order = np.argsort(
            owners, kind="stable"
        )  # each case comes right after the questions about it
        *of_questions, of_cases = np.split(
            np.argsort(order), np.cumsum([len(rows) for rows in asked.values()])
        )
        cases = _joined(parts).taken(order)
        errors = {int(of_cases[index]): error for index, error in batch.errors.items()}
        nodes = [*targets, *(name for name in asked if name not in targets)]
        values, out, errors, _ = self._run(
            cases, errors, rule, nodes, counted=of_cases, stop_at_error=stop_at_error
        )

        out[list(errors)] = math.nan
        columns = {name: at for name, (_, at) in zip(nodes, self.columns(nodes), strict=True)}
        posteriors = out[of_cases, : sum(len(self.structure[name].states) for name in targets)]
        replies = {}
        for (name, rows), places in zip(asked.items(), of_questions, strict=True):
            if name in blank:
                posteriors[blank[name], columns[name]] = out[
                    places[np.searchsorted(rows, blank[name])], columns[name]
                ]
            if name in questions:
                replies[name] = out[places[np.searchsorted(rows, questions[name])], columns[name]]
        own = {
            int(owners[order[at]]): error
            for at, error in errors.items()
            if of_cases[owners[order[at]]] == at
        }
        return Answers(
            np.array(values)[of_cases].tolist(), np.ascontiguousarray(posteriors), own, replies
        )

    def replies(
        self, batch: EncodedBatch, questions: Questions, *, by_prior: bool = False
    ) -> dict[str, Floats]:
        """Answer the questions alone, at the means as they stand or at the prior's."""
        if not questions:
            return {}
        cases = _joined([self._hiding(batch.cases, name, rows) for name, rows in questions.items()])
        state = self._prior_state if by_prior else self._state
        _, out, errors, _ = self._run(cases, {}, kernel.NO_LEARNING, list(questions), state=state)
        out[list(errors)] = math.nan
        parts = zip(
            questions,
            accumulate(map(len, questions.values())),
            self.columns(list(questions)),
            strict=True,
        )
        return {
            name: out[end - len(questions[name]) : end, columns]
            for name, end, (_, columns) in parts
        }

    def gradients(self, cases: Iterable[Evidence]) -> Floats:
        """For each case, a line of ∂ ln P(e)/∂θ laid out like `flat_parameters`. Learns nothing; a bad case raises.

        No state takes the remainder here: less the entry of its row's reference state, an entry is b of eq. 13.
        Families with no finding at or below them get zeros.
        """
        stated, errors = self.encode(cases)
        once = self.blanks.filled(stated._replace(weights=np.ones(len(stated.weights))))
        gradients = self._run(
            once, errors, kernel.GRADIENTS_ONLY, [], stop_at_error=True
        ).posteriors
        if errors:
            raise errors[min(errors)]
        return gradients

    def summed_gradients(self, batch: EncodedBatch) -> Answers:
        """As `gradients`, but `posteriors` is one line: their sum by weight. A bad case adds nothing."""
        return self._run(
            self.blanks.filled(batch.cases),
            dict(batch.errors),
            kernel.GRADIENTS_ONLY,
            [],
            lines=1,
            vectorized=True,
        )

    def prior_log_likelihoods(self, cases: Iterable[Evidence] | EncodedBatch) -> list[float]:
        """ln P(e) of each case at the prior's means, and −∞ for a case that is bad or impossible."""
        stated, errors = cases if isinstance(cases, EncodedBatch) else self.encode(cases)
        values, *_ = self._run(
            self.blanks.filled(stated), errors, kernel.NO_LEARNING, [], state=self._prior_state
        )
        return [-math.inf if index in errors else value for index, value in enumerate(values)]

    @cached_property
    def literal(self) -> "Engine":
        """The same live parameters, for questions in which no blank says anything and recorders are nodes."""
        twin = copy(self)
        twin.structure = without_blanks(self.structure)
        twin.encoder, twin.blanks, twin.on_kernel_start = (
            Encoder(twin.structure),
            BlankFiller(twin.structure),
            None,
        )
        return twin

    def warm_up(self, wide: bool = True) -> None:
        """Load or compile the kernels now, so that no case has to wait for them.

        Only impossible and extremely unlikely cases need the `wide` one.
        """
        job = self._job(*self.encoder.encode([]), kernel.NO_LEARNING, [], self._state)
        for is_wide in {False, wide}:
            self._runner.warm_up(job, is_wide)
        load_kernels(self.rows)

    def columns(self, targets: Sequence[str]) -> list[tuple[tuple[str, ...], slice]]:
        """Each target's states, and their place among the posteriors that the kernel writes."""
        columns = []
        width = 0
        for name in targets:
            if name not in self.structure.index:
                raise BeliefstreamError(
                    f"unknown target node {quoted(name)}. {suggestion(name, self.structure.index)}"
                )
            states = self.structure[name].states
            columns.append((states, slice(width, width := width + len(states))))
        return columns

    def _hiding(self, stated: EncodedCases, name: str, rows: Integers) -> EncodedCases:
        cases = stated.taken(rows)
        cases.findings[:, self.structure.index[name]] = UNOBSERVED
        return self.blanks.filled(cases._replace(weights=np.zeros(len(rows))), self.labels([name]))

    def _job(
        self,
        cases: EncodedCases,
        errors: dict[int, CaseError],
        rule: int,
        targets: Sequence[str],
        state: kernel.State,
        lines: int | None = None,
    ) -> Job:
        count = len(cases.findings)
        nodes = np.array([self.structure.index[name] for name in targets], dtype=np.int64)
        width = (
            len(self.rows.mean)
            if rule == kernel.GRADIENTS_ONLY
            else int(self._runner.sizes[nodes].sum())
        )
        return Job(
            state, cases, rule, nodes, np.zeros(count), np.zeros((lines or count, width)), errors
        )

    def _run(
        self,
        cases: EncodedCases,
        errors: dict[int, CaseError],
        rule: int,
        targets: Sequence[str],
        *,
        counted: Integers | None = None,
        stop_at_error: bool = False,
        state: kernel.State | None = None,
        lines: int | None = None,
        vectorized: bool = False,
    ) -> Answers:
        """Run the kernel, and add the impossible cases to `errors`. By default, each line is `counted` as a case."""
        heartbeat()
        if self.members is not None and self._state.roster is not self.members.roster:
            self._state = self._state._replace(roster=self.members.roster)
        job = self._job(cases, errors, rule, targets, state or self._state, lines)
        stop = min(errors) if errors and stop_at_error else len(cases.findings)
        is_learning = rule == self._rule_code
        heavy = deque(np.flatnonzero(cases.weights > 1).tolist() if is_learning else ())
        case = 0
        before = self.learned
        if self.on_kernel_start and len(cases.findings):
            self.on_kernel_start()
        if vectorized and self._runner.has_lanes and self.members is None:
            self._runner.run_vectorized(job)
            case = stop
        while case < stop and not (stop_at_error and case - 1 in errors):
            end = min(heavy[0] + 1, stop) if heavy else stop
            case = (
                self._learn_lines(job, case, end)
                if is_learning
                else self._runner.advance(job, case, end)
            )
            if self._tally[kernel.DRIFTED]:
                self._tally[kernel.DRIFTED] = 0
                self.drift.raise_alarm(before + _count_learned(case, errors, counted))
            if heavy and heavy[0] < case and heavy.popleft() not in errors:
                self.learned = before + _count_learned(case, errors, counted)
                self._repeat(cases, case - 1, rule)
        if is_learning:
            self.learned = before + _count_learned(case, errors, counted)
        return Answers(job.log_likelihood.tolist(), job.out, errors, {})

    def _learn_lines(self, job: Job, start: int, stop: int) -> int:
        """Run some lines, at most up to the next review, and return the next line."""
        weights = np.minimum(job.cases.weights[start:stop], 1.0)
        end = self._runner.advance(job, start, start + self.reviewer.lines_until_due(weights))
        if self.members is not None:
            self.members.show_pool()  # which is what a review judges
        weights[[at - start for at in job.errors if start <= at < end]] = 0.0
        self.reviewer.add(weights[: end - start])
        return end

    def _repeat(self, cases: EncodedCases, index: int, rule: int) -> None:
        """Learn the rest of a case's weight: whole repeats, and then the fraction."""
        left = float(cases.weights[index]) - 1
        for done in range(0, math.ceil(left), self.batch_size):
            weights = np.minimum(
                left - np.arange(done, min(done + self.batch_size, math.ceil(left))), 1.0
            )
            self._run(
                cases.taken(np.full(len(weights), index))._replace(weights=weights),
                {},
                rule,
                [],
                counted=_NONE,
            )


def _joined(parts: Sequence[EncodedCases]) -> EncodedCases:
    """Of one batch, whose likelihoods they share."""
    findings, likelihoods, *others = zip(*parts, strict=True)
    return EncodedCases(np.concatenate(findings), likelihoods[0], *map(np.concatenate, others))


def _count_learned(lines: int, errors: Collection[int], counted: Integers | None) -> int:
    """Among the first `lines` of a batch."""
    if counted is None:
        return lines - sum(index < lines for index in errors)
    return int(np.count_nonzero(~np.isin(counted[counted < lines], list(errors))))
