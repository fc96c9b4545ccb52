"""`Learner`, the library's main class."""

import math
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, SHORTEST_WINDOW, Rule, Trust
from beliefstream.evaluation.scorer import Scorer
from beliefstream.inference.questions import answers
from beliefstream.inference.questions.search import Question
from beliefstream.io.logs import in_memory
from beliefstream.io.networks.formats import write_network
from beliefstream.learning.drift import DriftDetector
from beliefstream.learning.engine import Engine, Updates
from beliefstream.learning.prior.trust import FamilyWorth
from beliefstream.model import display, questions
from beliefstream.model.diagnosing import (
    Diagnoses,
    Posteriors,
    at_index,
    by_name,
    diagnose,
    diagnose_all,
)
from beliefstream.model.loading import as_network, with_trust
from beliefstream.model.result_frames import Library, frame_of, posterior_columns
from beliefstream.network.blanks import folded, unfolded
from beliefstream.network.model import Floats, Network

# The first release had these members of the engine on Learner, so they keep working there.
_ENGINE_MEMBERS = frozenset(
    ("batch_size", "flat_parameters", "free_sigmas", "learnable", "on_kernel_start", "warm_up")
)
_SET_ON_ENGINE = _ENGINE_MEMBERS | {"learned", "rule", "drift"}
_METHODS_OF_FIRST_RELEASE = ("prior_log_likelihoods", "run_flat", "slopes")


class Prediction(NamedTuple):
    """What a model says of one case, before it learns from it.

    Attributes
    ----------
    log_likelihood
        ln P(e), the natural logarithm of the probability of the case's findings.
    posteriors
        For each node that was asked about, the probability of each of its states.
    """

    log_likelihood: float
    posteriors: Posteriors


@dataclass
class Summary:
    """What came of `Learner.learn_many`.

    Attributes
    ----------
    learned, rejected
        How many cases were learned, and how many were passed to `on_reject`.
    total_log_loss
        The sum of −ln P(e) over the learned cases, each from before it was learned.
    """

    learned: int = 0
    rejected: int = 0
    total_log_loss: float = 0.0

    @property
    def mean_log_loss(self) -> float | None:
        """The prequential log loss of a case, or None if none was learned."""
        return self.total_log_loss / self.learned if self.learned else None


class Learner:
    """A Bayesian network that learns from one case after another.

    Each case moves the mean and the σ of every parameter that it bears on, by the rule of Díez
    (1993). A case is a dict of findings by the names of the nodes, and may leave out any of them.
    Use a learner from one thread at a time.

    Parameters
    ----------
    network
        The network to start from, or the path of its file. It is not changed.
    rule
        How a row is updated: "auto", "gaussian" or "dirichlet".
    memory_limit
        The most bytes that inference may take. A larger network raises `MemoryLimitError`.
    window
        The number of cases that fading remembers, in place of the network's own.
    prior
        If `network` has learned already, the network that it started from. Fading goes back towards
        it, and learned trust judges it.
    learned
        How many cases `network` has learned already.
    trust
        "stated" or "learned", in place of the network's own.

    Examples
    --------
    >>> from beliefstream import Learner
    >>> learner = Learner("examples/clinic.yaml")
    >>> case = {"test": "positive"}
    >>> round(learner.predict_one(case)["flu"]["present"], 2)
    0.67

    After a false positive, it trusts the test less.

    >>> log_likelihood = learner.learn_one({"test": "positive", "flu": "absent"})
    >>> round(learner.predict_one(case)["flu"]["present"], 2)
    0.42
    >>> learner.learned
    1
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

    @property
    def rule(self) -> Rule:
        """The rule by which rows are updated."""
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
        """How many times a row was updated, by kind of step."""
        return self._engine.updates

    @property
    def drift(self) -> DriftDetector:
        """The drift detector. Its `alarms` name the parameters that the cases stopped fitting."""
        return self._engine.drift

    @property
    def worth(self) -> tuple[FamilyWorth, ...]:
        """The equivalent sample size that the cases so far give each family's prior.

        It is worked out whether or not trust is learned.
        """
        return self._engine.reviewer.worth(fresh=True)

    def learn_one(self, evidence: Evidence, *, partial: bool = False, weight: float = 1) -> float:
        """Learn one case.

        Parameters
        ----------
        evidence
            The findings: a dict, a Series, a named tuple, or a frame of one row.
        partial
            The nodes that it leaves out are not yet asked. So they say nothing, even where the
            network gives a blank a meaning.
        weight
            How many cases it counts for.

        Returns
        -------
        float
            ln P(e), from before the case was learned.

        Raises
        ------
        CaseError
            If the case does not fit the network, or is impossible under it. Nothing was changed.
        """
        case = self._one(evidence, partial).weighted([weight])
        found = self._diagnosed(case, (), learn=True)
        if found.errors:
            raise found.errors[0]
        return found.log_likelihoods[0]

    def learn_many(
        self,
        cases: Iterable[Evidence],
        on_reject: Callable[[int, CaseError], object] | None = None,
        *,
        partial: bool = False,
        weights: Iterable[float] | None = None,
    ) -> Summary:
        """Learn cases in order. The model ends as after `learn_one` on each, but far sooner.

        Parameters
        ----------
        cases
            An iterable of dicts, or a frame with a column for each observed node.
        on_reject
            Called with the index and the error of each bad case, after which learning goes on.
            Without it, the first bad case raises, and those before it stay learned.
        partial
            As in `learn_one`.
        weights
            One for each case. In a frame they multiply the column `NumCases`.

        Examples
        --------
        >>> from beliefstream import Learner
        >>> learner = Learner("examples/clinic.yaml")
        >>> cases = [{"flu": "present", "fever": "high"}, {"fever": "purple"}, {"test": "negative"}]
        >>> summary = learner.learn_many(cases, lambda index, error: print(index, error.code))
        1 unknown_state
        >>> summary.learned, summary.rejected
        (2, 1)
        """
        if on_reject is not None and not callable(on_reject):
            raise BeliefstreamError(
                f"learn_many got a {type(on_reject).__name__} for `on_reject`, which is a function. "
                "Labels are findings like any other: put them in the cases, as in "
                "X.assign(disease=y)"
            )
        engine = self._engine
        summary = Summary()
        batches = in_memory.cases_to_learn(cases, self._states, engine.batch_size, partial, weights)
        for batch in batches:
            found = engine.learn(engine.encode(batch), stop_at_error=on_reject is None)
            for row, error in sorted(found.errors.items()):
                if on_reject is None:
                    remark = ". The cases before it were learned"
                    raise at_index(error, batch.position[row], remark)
                on_reject(batch.position[row], error)
            summary.learned += len(batch) - len(found.errors)
            summary.rejected += len(found.errors)
            for row, log_likelihood in enumerate(found.log_likelihoods):
                if row not in found.errors:
                    summary.total_log_loss -= log_likelihood
        return summary

    def predict_one(self, evidence: Evidence, *, partial: bool = False) -> Posteriors:
        """The posterior of every node, by node and then by state. Learns nothing.

        Parameters
        ----------
        evidence, partial
            As in `learn_one`.
        """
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
        """The posteriors of many cases. Learns nothing, and a bad case raises.

        Parameters
        ----------
        cases, partial
            As in `learn_many`.
        targets
            The nodes to diagnose. By default, all.
        as_frame
            True, "pandas" or "polars" gives one frame, with a column for each state of each target.

        Returns
        -------
        dict
            For each target, an array with a row for each case and a column for each state.
        """
        names = self._named(targets)
        engine = self._engine
        places = dict(zip(names, engine.columns(names), strict=True))
        batches = in_memory.cases_to_diagnose(cases, self._states, engine.batch_size, partial)
        posteriors, _ = diagnose_all(engine, batches, names, self._labels(names))
        found = {name: posteriors[:, columns] for name, (_, columns) in places.items()}
        if not as_frame:
            return found
        table: dict[str, Any] = {}
        for name, own in found.items():
            table |= posterior_columns(engine.structure[name], own)
        return frame_of(table, as_frame, cases, self._states)

    def query(
        self,
        evidence: Evidence,
        targets: Sequence[str] | None = None,
        *,
        partial: bool = False,
        do: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """ln P(e), and the posteriors of some nodes. Learns nothing.

        Parameters
        ----------
        evidence, partial
            As in `learn_one`.
        targets
            The nodes to diagnose. By default, all.
        do
            An intervention: nodes to set, and their states. A node that is set says nothing of its
            causes, and the findings are those that are seen afterwards.

        Examples
        --------
        Seeing a fever makes flu likelier, but bringing one about does not.

        >>> from beliefstream import Learner
        >>> learner = Learner("examples/clinic.yaml")
        >>> round(learner.query({"fever": "high"}, ["flu"]).posteriors["flu"]["present"], 3)
        0.849
        >>> round(learner.query({}, ["flu"], do={"fever": "high"}).posteriors["flu"]["present"], 3)
        0.1
        """
        prediction, _ = reported(self, self._one(evidence, partial), targets, do=do)
        return prediction

    def joint(
        self,
        evidence: Evidence,
        nodes: Sequence[str],
        *,
        partial: bool = False,
        do: Mapping[str, Any] | None = None,
    ) -> answers.Joint:
        """The posterior of each combination of some nodes' states, by the tuple of those states.

        Parameters
        ----------
        evidence, partial, do
            As in `query`.
        nodes
            The nodes, in the order in which the tuples have their states.
        """
        return answers.joint(question_to(self, self._one(evidence, partial), nodes, do))

    def most_probable(
        self,
        evidence: Evidence,
        nodes: Sequence[str] | None = None,
        k: int = 1,
        *,
        partial: bool = False,
        do: Mapping[str, Any] | None = None,
    ) -> answers.Explanations:
        """The likeliest combinations of some nodes' states, each with its posterior, best first.

        Parameters
        ----------
        evidence, partial, do
            As in `query`.
        nodes
            The nodes to combine. By default, all.
        k
            How many combinations to give.
        """
        question = question_to(self, self._one(evidence, partial), nodes, do)
        return answers.most_probable(question, k)

    def run(
        self,
        cases: Sequence[Evidence],
        *,
        learn: bool = True,
        targets: Sequence[str] = (),
        partial: bool = False,
    ) -> list[Prediction | CaseError]:
        """Predict each case, and then learn it.

        Parameters
        ----------
        cases, partial
            As in `learn_many`.
        learn
            With False, the cases are only predicted.
        targets
            The nodes whose posteriors are wanted.

        Returns
        -------
        list
            For each case its `Prediction`, or else its error. A bad case changes nothing.
        """
        self._engine.columns(targets)  # an unknown target is refused before anything is learned
        found = self._diagnosed(self._all(cases, learn, partial), targets, learn)
        posteriors = by_name(self._engine, found.posteriors, targets)
        outcomes: list[Prediction | CaseError] = []
        outcomes += map(Prediction, found.log_likelihoods, posteriors)
        for row, error in found.errors.items():
            outcomes[row] = error
        return outcomes

    def save(self, path: str | PathLike[str]) -> None:
        """Write the network as it stands now.

        Parameters
        ----------
        path
            The file. Its extension chooses the format, which is YAML by default.
        """
        write_network(self.network, path)

    def __copy__(self) -> "Learner":
        """A copy learns on its own."""
        return deepcopy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Learner":
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> bytes:
        """As one block of bytes.

        Else joblib would make two arrays of one that is shared, or map an array read-only under a
        kernel that writes to it.
        """
        return pickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __repr__(self) -> str:
        return f"<Learner of {self._engine.structure.name!r}, cases learned: {self.learned:,}>"

    def _repr_html_(self) -> str:
        return display.html_of(self._engine)

    @cached_property
    def _states(self) -> dict[str, tuple[str, ...]]:
        return folded(self._engine.structure).states

    def _named(self, targets: Sequence[str] | None) -> Sequence[str]:
        if targets is None:
            return list(self._states)
        return [targets] if isinstance(targets, str) else targets

    def _one(self, case: Any, partial: bool) -> CaseBatch:
        return in_memory.one_case(case, self._states, partial)

    def _all(self, cases: Any, learn: bool, partial: bool = False) -> CaseBatch:
        """A case for each row of a frame. If it is to be learned, it weighs its `NumCases`."""
        read = in_memory.counted_cases if learn else in_memory.cases_to_diagnose
        return in_memory.as_one_batch(read(cases, self._states, in_memory.ALL, partial))

    def _labels(self, targets: Sequence[str]) -> set[str]:
        """To ask for every node is to name none as the label."""
        return self._engine.labels(targets if len(targets) < len(self._states) else ())

    def _diagnosed(self, cases: CaseBatch, targets: Sequence[str], learn: bool) -> Diagnoses:
        encoded = self._engine.encode(cases)
        return diagnose(self._engine, encoded, targets, learn=learn, unread=self._labels(targets))

    # The rest keeps programs working that were written against the first release.

    def _prior_log_likelihoods(self, cases: Iterable[Evidence]) -> list[float]:
        return self._engine.log_likelihoods_by_prior(self._engine.encode(CaseBatch.of(cases)))

    def _run_flat(
        self, cases: Sequence[Evidence], *, learn: bool, targets: Sequence[str]
    ) -> tuple[Any, ...]:
        found = self._diagnosed(self._all(cases, learn), targets, learn)
        return found.log_likelihoods, found.posteriors, found.errors

    def _slopes(self, cases: Iterable[Evidence]) -> Floats:
        return self._engine.gradients(cases)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _METHODS_OF_FIRST_RELEASE:
                return getattr(self, f"_{name}")
            if name in _ENGINE_MEMBERS:
                return getattr(self._engine, name)
            raise AttributeError(f"'Learner' object has no attribute {name!r}")

        def __setattr__(self, name: str, value: Any) -> None:
            object.__setattr__(self._engine if name in _SET_ON_ENGINE else self, name, value)


def reported(
    learner: Learner,
    case: CaseBatch,
    targets: Sequence[str] | None,
    scorer: Scorer | None = None,
    do: Mapping[str, Any] | None = None,
) -> tuple[Prediction, Posteriors]:
    """`Learner.query` for a batch of one, and the posteriors that the `scorer` calibrates."""
    targets = learner._named(targets)
    engine = learner._engine
    engine.columns(targets)  # an unknown target is refused before the case is read
    unread = learner._labels(targets)
    if do is not None and not (isinstance(do, Mapping) and not do):
        intervened = question_to(learner, case, list(dict.fromkeys(targets)) or None, do).network
        network = replace(intervened, trust=Trust.STATED)
        engine = Engine(network, Rule.GAUSSIAN, learner._memory_limit, network, 0)
        unread |= set(do)
        scorer = None  # it has learned from what was seen, and says nothing of what is set
    found = diagnose(engine, engine.encode(case), targets, scorer, unread=unread)
    if found.errors:
        raise found.errors[0]
    (posteriors,) = by_name(engine, found.posteriors, targets)
    prediction = Prediction(found.log_likelihoods[0], posteriors)
    if scorer is None:
        return prediction, {}
    (calibrated,) = by_name(engine, found.calibrated, targets)
    return prediction, {
        name: posterior
        for name, posterior in calibrated.items()
        if scorer.has_enough_labels(name) or engine.structure[name].traits.calibration
    }


def literal(learner: Learner) -> Learner:
    """A view of the learner for questions in which no blank says anything. See `Engine.literal`."""
    if not learner._engine.blanks:
        return learner
    view = Learner.__new__(Learner)
    view._engine = learner._engine.literal
    view._memory_limit = learner._memory_limit
    return view


def question_to(
    learner: Learner, case: CaseBatch, nodes: Sequence[str] | None, do: Mapping[str, Any] | None
) -> Question:
    """A question that holds a copy of the parameters, so that another thread may answer it."""
    return questions.question(learner._engine, case, nodes, do, learner._memory_limit)


def engine_of(learner: Learner) -> Engine:
    """The machinery behind a learner. It is not public."""
    return learner._engine


def as_rule(rule: Rule | str) -> Rule:
    """The rule of this name. An unknown one is refused with the names that there are."""
    if rule not in tuple(Rule):
        names = [known.value for known in Rule]
        raise BeliefstreamError(f"unknown rule {quoted(rule)}. {suggestion(rule, names)}")
    return Rule(rule)


def with_window(network: Network, window: float | None) -> Network:
    """The network with another window, or as it is for None.

    A node's own window still overrules it.
    """
    if window is None:
        return network
    if not SHORTEST_WINDOW <= window < math.inf:
        raise BeliefstreamError(
            f"the window is {window:g}. Give a finite number of cases, {SHORTEST_WINDOW} or more"
        )
    return replace(network, window=window)


def _check_same_rows(network: Network, prior: Network) -> None:
    def layout(model: Network) -> list[tuple[str, tuple[int, ...], bytes]]:
        nodes = unfolded(model).nodes
        return [(node.name, node.sigma.shape, (node.sigma > 0).tobytes()) for node in nodes]

    if layout(network) != layout(prior):
        raise BeliefstreamError(
            "the prior has other nodes or free parameters than the network. Give the network that learning began with"
        )
