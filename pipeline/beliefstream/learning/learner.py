"""The library's main class."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, repeat
from os import PathLike
from typing import NamedTuple

import numpy as np

from beliefstream.case_logs.frames import as_cases
from beliefstream.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.inference.evidence import Cases, Encoder, Evidence
from beliefstream.learning import kernel
from beliefstream.learning.drift import DriftDetector
from beliefstream.learning.fading import memory_of
from beliefstream.learning.feasibility import repair
from beliefstream.learning.row import rows_of
from beliefstream.learning.runner import Job, Runner
from beliefstream.network.model import Floats, Network
from beliefstream.network_files.formats import write_network
from beliefstream.options import DEFAULT_MEMORY_LIMIT, SHORTEST_WINDOW, Rule

Posteriors = dict[str, dict[str, float]]

_RULE_CODES = {Rule.AUTO: kernel.AUTO, Rule.GAUSSIAN: kernel.GAUSSIAN, Rule.DIRICHLET: kernel.DIRICHLET}
# About a tenth of a second of work at the most, so that callers can show progress and be interrupted.
_PRODUCTS_PER_BATCH = 50_000_000
_LARGEST_BATCH = 2000


class Prediction(NamedTuple):
    """ln P(e) and the posteriors of the nodes asked for, from before any update."""

    log_likelihood: float
    posteriors: Posteriors


class Updates(NamedTuple):
    """Row updates so far: the paper's step, a step that keeps the skew, and steps not taken."""

    plain: int
    skewed: int
    skipped: int


@dataclass
class Summary:
    learned: int = 0
    rejected: int = 0
    total_log_loss: float = 0.0

    @property
    def mean_log_loss(self) -> float | None:
        return self.total_log_loss / self.learned if self.learned else None


class Learner:
    """A network that learns from one case after another. Use it from one thread at a time.

    `window` replaces the network's own. To go on from a network that has `learned` some cases already,
    give the `prior` that it started from, since fading keeps each σ within the prior's.
    """

    def __init__(
        self,
        network: Network,
        rule: Rule | str = Rule.AUTO,
        *,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
        window: float | None = None,
        prior: Network | None = None,
        learned: int = 0,
    ) -> None:
        if rule not in _RULE_CODES:
            raise BeliefstreamError(f"unknown rule {quoted(rule)}. {suggestion(rule, [r.value for r in Rule])}")
        self.rule = Rule(rule)
        self._structure = network = with_window(network, window)
        if prior is not None:
            _check_same_rows(network, prior)
        self._runner = Runner(network, memory_limit)
        self._encoder = Encoder(network)
        self._rows = rows_of(network)
        self._tally = np.zeros(kernel.DRIFTED + 1, dtype=np.int64)
        #: How many cases have been learned.
        self.learned = learned
        frozen = np.repeat([node.traits.frozen for node in network.nodes], [node.mean.size for node in network.nodes])
        #: Which of the flat parameters are free and not frozen.
        self.learnable = (self._rows.sigma > 0) & ~frozen
        self.drift = DriftDetector(network)
        memory = memory_of(network, prior or network)
        self._state = kernel.State(self._rows, memory, self.drift.odds, self.drift.threshold, self._tally)
        #: How many cases are worth passing to `run` at once.
        self.batch_size = min(max(_PRODUCTS_PER_BATCH // self._runner.products, 1), _LARGEST_BATCH)
        #: Called when a batch is encoded. The kernel that follows lets other threads run.
        self.on_kernel_start: Callable[[], object] | None = None
        if self.rule != Rule.GAUSSIAN:
            repair(self._rows)

    @property
    def network(self) -> Network:
        """A copy of the network as it stands now."""
        return self._structure.with_parameters(self._rows.mean, self._rows.sigma)

    @property
    def updates(self) -> Updates:
        return Updates(*self._tally[: kernel.DRIFTED].tolist())

    def flat_parameters(self) -> tuple[Floats, Floats]:
        """`network.flat_parameters()`, without building the network."""
        return self._rows.mean.copy(), self._rows.sigma.copy()

    def free_sigmas(self) -> Floats:
        """The σ of each parameter that can learn."""
        return np.compress(self.learnable, self._rows.sigma)

    def query(self, evidence: Evidence, targets: Sequence[str] | None = None) -> Prediction:
        """ln P(e) and the posteriors of `targets`, by default every node. Learns nothing."""
        targets = list(self._structure.index) if targets is None else targets
        return _raised(self.run([evidence], learn=False, targets=targets)[0])

    def predict_one(self, evidence: Evidence) -> Posteriors:
        return self.query(evidence).posteriors

    def predict_many(self, cases: Iterable[Evidence], targets: Sequence[str] | None = None) -> dict[str, Floats]:
        """For each target, by default every node, an array of posteriors: a line for each case. A bad case raises."""
        targets = list(self._structure.index) if targets is None else targets
        columns = self._columns(targets)
        encoded, errors = self._encoder.encode(cases)
        _, posteriors = self._run(encoded, errors, kernel.NO_LEARNING, targets, stop_at_error=True)
        if errors:
            raise _at_index(errors[min(errors)], min(errors))
        return {name: posteriors[:, at] for name, (_, at) in zip(targets, columns, strict=True)}

    def learn_one(self, evidence: Evidence) -> float:
        """Learn a case and return its ln P(e) from before. A CaseError means that nothing changed."""
        return _raised(self.run([evidence])[0]).log_likelihood

    def learn_many(
        self, cases: Iterable[Evidence], on_reject: Callable[[int, CaseError], object] | None = None
    ) -> Summary:
        """Equal to `learn_one` on each case in order, so the first bad case raises and stops it.

        With `on_reject`, that is called with the case's index and the error, and learning goes on.
        """
        summary = Summary()
        remaining = iter(as_cases(cases, self._structure.states))
        while True:
            # Encoded as they come, since a generator may yield one dict again and again.
            encoded, errors = self._encoder.encode(islice(remaining, self.batch_size))
            count = len(encoded.findings)
            if not count:
                return summary
            rule = _RULE_CODES[self.rule]
            log_likelihoods, _ = self._run(encoded, errors, rule, [], stop_at_error=on_reject is None)
            for index, log_likelihood in enumerate(log_likelihoods):
                if index not in errors:
                    summary.learned += 1
                    summary.total_log_loss -= log_likelihood
                    continue
                number, error = summary.learned + summary.rejected, errors[index]
                if on_reject is None:
                    raise _at_index(error, number, ". The cases before it were learned")
                summary.rejected += 1
                on_reject(number, error)

    def run(
        self, cases: Sequence[Evidence], *, learn: bool = True, targets: Sequence[str] = ()
    ) -> list[Prediction | CaseError]:
        """Predict each case and then learn it. A bad case changes nothing, and gives its error instead."""
        columns = self._columns(targets)
        log_likelihoods, posteriors, errors = self.run_flat(cases, learn=learn, targets=targets)
        # Node by node, which leaves the loop over the cases to the interpreter's own iterators.
        by_node = [map(dict, map(zip, repeat(states), posteriors[:, at].tolist())) for states, at in columns]
        by_case = map(zip, repeat(targets), zip(*by_node, strict=True)) if columns else repeat(())
        outcomes: list[Prediction | CaseError] = list(map(Prediction, log_likelihoods, map(dict, by_case)))
        for index, error in errors.items():
            outcomes[index] = error
        return outcomes

    def run_flat(
        self, cases: Sequence[Evidence], *, learn: bool, targets: Sequence[str]
    ) -> tuple[list[float], Floats, dict[int, CaseError]]:
        """As `run`, with each case's posteriors side by side in a line of one array, and the errors by index."""
        encoded, errors = self._encoder.encode(cases)
        return *self._run(encoded, errors, _RULE_CODES[self.rule] if learn else kernel.NO_LEARNING, targets), errors

    def slopes(self, cases: Iterable[Evidence]) -> Floats:
        """For each case, a line of ∂ ln P(e)/∂θ laid out like `flat_parameters`. Learns nothing; a bad case raises.

        No state takes the remainder here: less the entry of its row's reference state, an entry is b of eq. 13.
        Families with no finding at or below them get zeros.
        """
        encoded, errors = self._encoder.encode(cases)
        _, slopes = self._run(encoded, errors, kernel.SLOPES_ONLY, [], stop_at_error=True)
        if errors:
            raise errors[min(errors)]
        return slopes

    def prior_log_likelihoods(self, cases: Iterable[Evidence]) -> list[float]:
        """ln P(e) of each case at the prior's means, and −∞ for a case that is bad or impossible."""
        encoded, errors = self._encoder.encode(cases)
        state = self._state._replace(rows=self._rows._replace(mean=self._state.memory.prior_mean))
        values, _ = self._run(encoded, errors, kernel.NO_LEARNING, [], state=state)
        return [-math.inf if index in errors else value for index, value in enumerate(values)]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the network file, as JSON if the name ends in .json and else as YAML."""
        write_network(self.network, path)

    def warm_up(self, wide: bool = True) -> None:
        """Load or compile the kernels now, so that no case has to wait for them.

        Only impossible and extremely unlikely cases need the `wide` one.
        """
        job = self._job(*self._encoder.encode([]), kernel.NO_LEARNING, [], self._state)
        for is_wide in {False, wide}:
            self._runner.warm_up(job, is_wide)

    def _columns(self, targets: Sequence[str]) -> list[tuple[tuple[str, ...], slice]]:
        """Each target's states, and their place among the posteriors that the kernel writes."""
        columns, width = [], 0
        for name in targets:
            if name not in self._structure.index:
                raise BeliefstreamError(
                    f"unknown target node {quoted(name)}. {suggestion(name, self._structure.index)}"
                )
            states = self._structure[name].states
            columns.append((states, slice(width, width := width + len(states))))
        return columns

    def _job(
        self, cases: Cases, errors: dict[int, CaseError], rule: int, targets: Sequence[str], state: kernel.State
    ) -> Job:
        count = len(cases.findings)
        nodes = np.array([self._structure.index[name] for name in targets], dtype=np.int64)
        width = len(self._rows.mean) if rule == kernel.SLOPES_ONLY else int(self._runner.sizes[nodes].sum())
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
    ) -> tuple[list[float], Floats]:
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
        return job.log_likelihood.tolist(), job.out


def with_window(network: Network, window: float | None) -> Network:
    """The network with another window, or as it is for None. A node's own window still overrules it."""
    if window is None:
        return network
    if not SHORTEST_WINDOW <= window < math.inf:
        raise BeliefstreamError(f"the window is {window:g}. Give a finite number of cases, {SHORTEST_WINDOW} or more")
    return replace(network, window=window)


def _check_same_rows(network: Network, prior: Network) -> None:
    def layout(it: Network) -> list[tuple[str, tuple[int, ...], bytes]]:
        return [(node.name, node.sigma.shape, (node.sigma > 0).tobytes()) for node in it.nodes]

    if layout(network) != layout(prior):
        raise BeliefstreamError(
            "the prior has other nodes or free parameters than the network. Give the network that learning began with"
        )


def _at_index(error: CaseError, index: int, remark: str = "") -> CaseError:
    error.args = (f"case at index {index}: {error}{remark}",)
    return error


def _raised(outcome: Prediction | CaseError) -> Prediction:
    if isinstance(outcome, CaseError):
        raise outcome
    return outcome
