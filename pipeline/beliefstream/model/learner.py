"""The library's main class."""

import math
import pickle
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import repeat
from operator import sub
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np

from beliefstream.cases.encoding import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, SHORTEST_WINDOW, Rule, Trust
from beliefstream.inference.questions import answers
from beliefstream.inference.questions.search import Question
from beliefstream.io.logs.frames import as_case, as_cases
from beliefstream.io.logs.row_weights import counted_rows, to_learn
from beliefstream.io.networks.formats import write_network
from beliefstream.learning.drift import DriftDetector
from beliefstream.learning.engine import Answers, EncodedBatch, Engine, Updates
from beliefstream.learning.prior.trust import FamilyWorth
from beliefstream.model import display, questions
from beliefstream.model.loading import as_network, with_trust
from beliefstream.model.result_frames import Library, frame_of, posterior_columns
from beliefstream.network.blanks import folded, unfolded
from beliefstream.network.marks import marked
from beliefstream.network.model import Floats, Network

Posteriors = dict[str, dict[str, float]]

# For fewer cases, it does not pay to unroll the network.
_FEWEST_VECTORIZED = 500

# The shells' machinery, which the first release had as members of Learner. Those names keep working.
_ENGINE_MEMBERS = frozenset(
    (
        "batch_size",
        "flat_parameters",
        "free_sigmas",
        "learnable",
        "on_kernel_start",
        "prior_log_likelihoods",
    )
) | {"slopes", "warm_up", "run_flat"}


class Prediction(NamedTuple):
    """ln P(e) and the posteriors of the nodes asked for, from before any update."""

    log_likelihood: float
    posteriors: Posteriors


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

    `window` and `trust` replace the network's own. To go on from a network that has `learned` some cases already,
    give the `prior` that it started from, since fading leaves no row less sure than the prior, and trust judges it.
    """

    def __init__(
        self,
        network: Network | str | PathLike[str],
        rule: Rule | str = Rule.AUTO,
        *,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
        window: float | None = None,
        prior: Network | None = None,
        learned: int = 0,
        trust: Trust | str | None = None,
    ) -> None:
        rule = as_rule(rule)
        network = with_trust(with_window(as_network(network), window), trust)
        if prior is not None:
            _check_same_rows(network, prior)
        self._engine = Engine(network, rule, memory_limit, prior or network, learned)
        self._memory_limit = memory_limit

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in _ENGINE_MEMBERS:
                raise AttributeError(f"'Learner' object has no attribute {name!r}")
            if name == "run_flat":
                return self._run_flat
            return getattr(self._engine, "gradients" if name == "slopes" else name)

        def __setattr__(self, name: str, value: Any) -> None:
            is_engines = name in _ENGINE_MEMBERS or name in ("learned", "rule", "drift")
            object.__setattr__(self._engine if is_engines else self, name, value)

    @property
    def rule(self) -> Rule:
        return self._engine.rule

    @property
    def network(self) -> Network:
        """A copy of the network as it stands now."""
        return folded(self._engine.network)

    @property
    def learned(self) -> int:
        """How many cases have been learned."""
        return self._engine.learned

    @property
    def updates(self) -> Updates:
        return self._engine.updates

    @property
    def drift(self) -> DriftDetector:
        return self._engine.drift

    @property
    def worth(self) -> tuple[FamilyWorth, ...]:
        """What the cases so far say that each family's prior is worth, whether or not trust is learned."""
        return self._engine.reviewer.worth(fresh=True)

    def __copy__(self) -> "Learner":
        """A copy learns on its own."""
        return deepcopy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Learner":
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> bytes:
        """Sealed, as joblib would part arrays that are one, or map them read-only under kernels that write to them."""
        return pickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __repr__(self) -> str:
        return f"<Learner of {self._engine.structure.name!r}, cases learned: {self.learned:,}>"

    def _repr_html_(self) -> str:
        return display.html_of(self._engine)

    def query(
        self,
        evidence: Evidence,
        targets: Sequence[str] | None = None,
        *,
        partial: bool = False,
        do: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """ln P(e) and the posteriors of `targets`, by default every node. Learns nothing.

        Here and in the other calls, `partial` says that the blanks are not yet asked. `do` sets nodes to
        states, which then say nothing of their causes, and the findings are those seen afterwards.
        """
        targets = self._named(targets)
        if do is not None and not (isinstance(do, Mapping) and not do):
            case = marked(self._one(evidence), partial)
            network = replace(
                question_to(self, case, list(dict.fromkeys(targets)) or None, do).network,
                trust=Trust.STATED,
            )
            after = Engine(network, Rule.GAUSSIAN, self._memory_limit, network, 0)
            found = after.diagnose(after.encode([case]), targets, self._labels(targets) | set(do))
            return _raised(self._predictions(found, targets)[0])
        return _raised(
            self.run([marked(self._one(evidence), partial)], learn=False, targets=targets)[0]
        )

    def joint(
        self,
        evidence: Evidence,
        nodes: Sequence[str],
        *,
        partial: bool = False,
        do: Mapping[str, Any] | None = None,
    ) -> answers.Joint:
        """The posterior of each combination of the nodes' states."""
        return answers.joint(question_to(self, marked(self._one(evidence), partial), nodes, do))

    def most_probable(
        self,
        evidence: Evidence,
        nodes: Sequence[str] | None = None,
        k: int = 1,
        *,
        partial: bool = False,
        do: Mapping[str, Any] | None = None,
    ) -> answers.Explanations:
        """The `k` likeliest combinations of the nodes' states, by default of all nodes', each with its posterior."""
        return answers.most_probable(
            question_to(self, marked(self._one(evidence), partial), nodes, do), k
        )

    def predict_one(self, evidence: Evidence, *, partial: bool = False) -> Posteriors:
        return self.query(evidence, partial=partial).posteriors

    @overload
    def predict_many(
        self,
        cases: Any,
        targets: Sequence[str] | None = ...,
        *,
        partial: bool = ...,
        as_frame: Literal[False] = ...,
    ) -> dict[str, Floats]: ...
    @overload
    def predict_many(
        self,
        cases: Any,
        targets: Sequence[str] | None = ...,
        *,
        partial: bool = ...,
        as_frame: Library,
    ) -> Any: ...
    def predict_many(
        self,
        cases: Any,
        targets: Sequence[str] | None = None,
        *,
        partial: bool = False,
        as_frame: Library | Literal[False] = False,
    ) -> Any:
        """For each target, by default every node, an array of posteriors: a line for each case. A bad case raises.

        `as_frame` gives one frame instead, with a column for each state of each target.
        """
        names = self._named(targets)
        engine = self._engine
        columns = engine.columns(names)
        rows = as_cases(cases, self._states, repeated=False, in_blocks=not partial)
        rows = (marked(case, partial) for case in rows) if partial else rows
        posteriors = posteriors_of(engine, engine.batches(rows), names, self._labels(names))
        found = {name: posteriors[:, at] for name, (_, at) in zip(names, columns, strict=True)}
        if not as_frame:
            return found
        parts = (posterior_columns(engine.structure[name], it) for name, it in found.items())
        return frame_of(
            {key: column for part in parts for key, column in part.items()},
            as_frame,
            cases,
            self._states,
        )

    def learn_one(self, evidence: Evidence, *, partial: bool = False, weight: float = 1) -> float:
        """Learn a case and return its ln P(e) from before. A CaseError means that nothing changed."""
        return _raised(self.run([marked(self._one(evidence), partial, weight)])[0]).log_likelihood

    def learn_many(
        self,
        cases: Iterable[Evidence],
        on_reject: Callable[[int, CaseError], object] | None = None,
        *,
        partial: bool = False,
        weights: Iterable[float] | None = None,
    ) -> Summary:
        """Equal to `learn_one` on each case in order, so the first bad case raises and stops it.

        With `on_reject`, that is called with the case's index and the error, and learning goes on.
        A frame's index counts its rows, and their `weights` multiply `NumCases`.
        """
        if on_reject is not None and not callable(on_reject):
            raise BeliefstreamError(
                f"learn_many got a {type(on_reject).__name__} for `on_reject`, which is a function. Labels are "
                "findings like any other: put them in the cases, as in X.assign(disease=y)"
            )
        summary = Summary()
        owners: list[int] = []  # for a frame, the row of each case of the batch
        cases = to_learn(cases, self._states, weights, owners, in_blocks=not partial)
        for batch in self._engine.batches(
            (marked(case, partial) for case in cases) if partial else cases
        ):
            log_likelihoods, _, errors, _ = self._engine.learn(
                batch, stop_at_error=on_reject is None
            )
            if not errors:
                summary.learned += len(log_likelihoods)
                summary.total_log_loss = reduce(sub, log_likelihoods, summary.total_log_loss)
            for index, log_likelihood in enumerate(log_likelihoods if errors else ()):
                if index not in errors:
                    summary.learned += 1
                    summary.total_log_loss -= log_likelihood
                    continue
                number = owners[index] if owners else summary.learned + summary.rejected
                error = errors[index]
                if on_reject is None:
                    raise _at_index(error, number, ". The cases before it were learned")
                summary.rejected += 1
                on_reject(number, error)
            owners.clear()
        return summary

    def run(
        self,
        cases: Sequence[Evidence],
        *,
        learn: bool = True,
        targets: Sequence[str] = (),
        partial: bool = False,
    ) -> list[Prediction | CaseError]:
        """Predict each case and then learn it. A bad case changes nothing, and gives its error instead."""
        self._engine.columns(targets)  # an unknown target is refused before anything is learned
        return self._predictions(
            self._answers(self._many(cases, partial, weighted=learn), learn, targets), targets
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the network file, as JSON if the name ends in .json and else as YAML."""
        write_network(self.network, path)

    @cached_property
    def _states(self) -> dict[str, tuple[str, ...]]:
        return folded(self._engine.structure).states

    def _named(self, targets: Sequence[str] | None) -> Sequence[str]:
        return (
            list(self._states)
            if targets is None
            else [targets]
            if isinstance(targets, str)
            else targets
        )

    def _one(self, case: Any) -> Any:
        return case if isinstance(case, Mapping) else as_case(case, self._states)

    def _many(self, cases: Any, partial: bool, weighted: bool = False) -> Iterable[Any]:
        """One case for each row of a frame, which is `weighted` by how often it is to be learned."""
        rows = cases
        if type(cases) is not list and not weighted:
            rows = as_cases(cases, self._states, repeated=False)
        elif type(cases) is not list and (counted := counted_rows(cases, self._states)) is not None:
            rows = (marked(case, weight=count) for case, count in counted)
        return (marked(case, partial) for case in rows) if partial else rows

    def _labels(self, targets: Sequence[str]) -> set[str]:
        """To ask for every node is to name none as the label."""
        return self._engine.labels(targets if len(targets) < len(self._states) else ())

    def _answers(self, cases: Iterable[Evidence], learn: bool, targets: Sequence[str]) -> Answers:
        engine = self._engine
        batch = self._engine.encode(cases)
        return (
            engine.learn(batch, targets)
            if learn
            else engine.diagnose(batch, targets, self._labels(targets))
        )

    def _run_flat(
        self, cases: Sequence[Evidence], *, learn: bool, targets: Sequence[str]
    ) -> tuple[Any, ...]:
        return self._answers(self._many(cases, False, weighted=learn), learn, targets)[:3]

    def _predictions(
        self, answers: Answers, targets: Sequence[str]
    ) -> list[Prediction | CaseError]:
        columns = self._engine.columns(targets)
        posteriors = answers.posteriors
        # Node by node, which leaves the loop over the cases to the interpreter's own iterators.
        by_node = [
            map(dict, map(zip, repeat(states), posteriors[:, at].tolist()))
            for states, at in columns
        ]
        by_case = map(zip, repeat(targets), zip(*by_node, strict=True)) if columns else repeat(())
        outcomes: list[Prediction | CaseError] = list(
            map(Prediction, answers.log_likelihoods, map(dict, by_case))
        )
        for index, error in answers.errors.items():
            outcomes[index] = error
        return outcomes


def literal(learner: Learner) -> Learner:
    """A view of the learner for questions in which no blank says anything. See `Engine.literal`."""
    if not learner._engine.blanks:
        return learner
    view = Learner.__new__(Learner)
    view._engine = learner._engine.literal
    view._memory_limit = learner._memory_limit
    return view


def posteriors_of(
    engine: Engine, batches: Iterable[EncodedBatch], targets: Sequence[str], unread: Collection[str]
) -> Floats:
    """The targets' posteriors side by side, with a line for each case. A bad case raises."""
    parts = [np.zeros((0, sum(len(states) for states, _ in engine.columns(targets))))]
    done = 0
    for batch in batches:
        are_many = done + len(batch.cases.weights) >= _FEWEST_VECTORIZED
        _, posteriors, errors, _ = engine.diagnose(
            batch, targets, unread, stop_at_error=True, vectorized=are_many
        )
        if errors:
            raise _at_index(errors[min(errors)], done + min(errors))
        parts.append(posteriors)
        done += len(posteriors)
    return np.concatenate(parts)


def question_to(
    learner: Learner, case: Evidence, nodes: Sequence[str] | None, do: Mapping[str, Any] | None
) -> Question:
    """It holds a copy of the parameters, so it may be answered on another thread."""
    return questions.question(learner._engine, case, nodes, do, learner._memory_limit)


def engine_of(learner: Learner) -> Engine:
    """The machinery behind a learner. It is not public."""
    return learner._engine


def as_rule(rule: Rule | str) -> Rule:
    if rule not in tuple(Rule):
        raise BeliefstreamError(
            f"unknown rule {quoted(rule)}. {suggestion(rule, [r.value for r in Rule])}"
        )
    return Rule(rule)


def with_window(network: Network, window: float | None) -> Network:
    """The network with another window, or as it is for None. A node's own window still overrules it."""
    if window is None:
        return network
    if not SHORTEST_WINDOW <= window < math.inf:
        raise BeliefstreamError(
            f"the window is {window:g}. Give a finite number of cases, {SHORTEST_WINDOW} or more"
        )
    return replace(network, window=window)


def _check_same_rows(network: Network, prior: Network) -> None:
    def layout(it: Network) -> list[tuple[str, tuple[int, ...], bytes]]:
        return [
            (node.name, node.sigma.shape, (node.sigma > 0).tobytes()) for node in unfolded(it).nodes
        ]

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
