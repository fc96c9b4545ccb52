"""The library's `fit` and `audit`."""

from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any

from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, Rule
from beliefstream.fitting.auditing import audited_parameters
from beliefstream.fitting.progress import OnProgress
from beliefstream.fitting.search import Fit, fit_spooled
from beliefstream.fitting.settings import FitSettings
from beliefstream.fitting.spool import Spool
from beliefstream.io.logs.in_memory import cases_to_learn
from beliefstream.learning.engine import Engine
from beliefstream.model.diagnosing import at_index
from beliefstream.model.learner import Learner, engine_of, with_window
from beliefstream.model.loading import as_network
from beliefstream.network.blanks import folded
from beliefstream.network.model import Network

OnReject = Callable[[int, CaseError], object]


def fit(
    network: Network | str | PathLike[str],
    cases: Iterable[Evidence],
    *,
    weights: Iterable[float] | None = None,
    partial: bool = False,
    start: Network | str | PathLike[str] | None = None,
    restarts: int | None = None,
    seed: int = FitSettings.seed,
    tolerance: float = FitSettings.tolerance,
    max_rounds: int = FitSettings.max_rounds,
    on_reject: OnReject | None = None,
    on_progress: OnProgress | None = None,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
) -> Fit:
    """Learn from all the cases at once, by expectation-maximization.

    Where nodes are hidden or much is missing, it comes closer than the one pass of a `Learner`.

    Parameters
    ----------
    network
        The prior, or the path of its file.
    cases, weights, partial, on_reject
        As in `Learner.learn_many`. The cases are read once, and kept in a temporary file.
    start
        A network whose means the first climb starts from. By default, the prior's.
    restarts
        How many more climbs start from random means. By default, some only where a hidden node has
        states that nothing tells apart.
    seed
        For those random means.
    tolerance, max_rounds
        A climb ends once the whole log can gain no more than `tolerance` nats, or after
        `max_rounds` rounds.
    on_progress
        Called after each batch of each round.
    memory_limit
        As in `Learner`.

    Returns
    -------
    Fit
        The best climb's `network`, with its `log_likelihood` and whether it `converged`.

    Examples
    --------
    >>> import beliefstream
    >>> cases = [{"flu": "present", "fever": "high"}] * 20 + [{"fever": "absent"}] * 80
    >>> fitted = beliefstream.fit("examples/clinic.yaml", cases)
    >>> fitted.converged, fitted.network["flu"].mean.round(2).tolist()
    (True, [[0.86, 0.14]])
    """
    settings = FitSettings(restarts, seed, tolerance, max_rounds, memory_limit)
    prior = as_network(network)
    first = None if start is None else as_network(start)
    engine = engine_of(Learner(first or prior, memory_limit=memory_limit, prior=first and prior))
    with Spool(engine) as spool:
        _spool_cases(engine, spool, cases, weights, partial, on_reject, learn=False)
        return fit_spooled(prior, spool, settings, start=first, on_progress=on_progress)


def audit(
    network: Network | str | PathLike[str],
    cases: Iterable[Evidence],
    *,
    rule: Rule | str = Rule.AUTO,
    window: float | None = None,
    weights: Iterable[float] | None = None,
    partial: bool = False,
    on_reject: OnReject | None = None,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
) -> list[dict[str, Any]]:
    """Learn the cases in one pass, and check each σ against the correlations that the pass drops.

    Parameters
    ----------
    network
        The prior, or the path of its file.
    cases, weights, partial, on_reject
        As in `Learner.learn_many`.
    rule, window, memory_limit
        As in `Learner`.

    Returns
    -------
    list of dict
        What `audit --json` prints: each parameter with its `audited_sigma`, whether it is
        `confounded` with another, and whether it `contradicts_prior`.
    """
    prior = with_window(as_network(network), window)
    learner = Learner(prior, rule, memory_limit=memory_limit)
    with Spool(engine_of(learner)) as spool:
        _spool_cases(engine_of(learner), spool, cases, weights, partial, on_reject, learn=True)
        return audited_parameters(prior, learner, spool, memory_limit)


def _spool_cases(
    engine: Engine,
    spool: Spool,
    cases: Iterable[Evidence],
    weights: Iterable[float] | None,
    partial: bool,
    on_reject: OnReject | None,
    learn: bool,
) -> None:
    """Add the valid cases to the spool, and with `learn` let the engine learn them too.

    Each case is propagated, as only that reveals an impossible one.
    """
    states = folded(engine.structure).states
    seen = 0
    for batch in cases_to_learn(cases, states, engine.batch_size, partial, weights):
        encoded = engine.encode(batch)
        answers = engine.learn(encoded) if learn else engine.diagnose(encoded, [], vectorized=True)
        for row, error in sorted(answers.errors.items()):
            if on_reject is None:
                raise at_index(error, batch.position[row])
            on_reject(batch.position[row], error)
        encoded.cases.weights[list(answers.errors)] = 0
        spool.add(encoded.cases)
        seen += len(batch)
    if not spool.weight:
        raise BeliefstreamError(
            f"no case could be used, of {seen:,}. Give cases that fit the network and have weight"
        )
