"""`fit` and `audit`, as the library has them."""

from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any

from beliefstream.cases.encoding import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, Rule
from beliefstream.fitting.auditing import audited_parameters
from beliefstream.fitting.progress import OnProgress
from beliefstream.fitting.search import Fit, fit_spooled
from beliefstream.fitting.settings import FitSettings
from beliefstream.fitting.spool import Spool
from beliefstream.io.logs.row_weights import to_learn
from beliefstream.learning.engine import Engine
from beliefstream.model.learner import Learner, engine_of, with_window
from beliefstream.model.loading import as_network
from beliefstream.network.blanks import folded
from beliefstream.network.marks import marked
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
    """Learn from all the cases at once, by EM, with the network as the prior. The cases are read once.

    It climbs from the prior's means, or from those of `start`, and then from `restarts` seeded ones. A bad case
    raises, unless there is an `on_reject` to call with its index and its error.
    """
    settings = FitSettings(restarts, seed, tolerance, max_rounds, memory_limit)
    prior = as_network(network)
    first = None if start is None else as_network(start)
    engine = engine_of(Learner(first or prior, memory_limit=memory_limit, prior=first and prior))
    with Spool(engine) as spool:
        _gather(engine, spool, cases, weights, partial, on_reject, learn=False)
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
    """Learn the cases in one pass from the network as the prior, and give the list of `audit --json`."""
    prior = with_window(as_network(network), window)
    learner = Learner(prior, rule, memory_limit=memory_limit)
    with Spool(engine_of(learner)) as spool:
        _gather(engine_of(learner), spool, cases, weights, partial, on_reject, learn=True)
        return audited_parameters(prior, learner, spool, memory_limit)


def _gather(
    engine: Engine,
    spool: Spool,
    cases: Iterable[Evidence],
    weights: Iterable[float] | None,
    partial: bool,
    on_reject: OnReject | None,
    learn: bool,
) -> None:
    """Spool the good cases. Each is propagated, as only that shows an impossible one."""
    owners: list[int] = []  # for a frame, the row of each case of the batch
    rows = to_learn(cases, folded(engine.structure).states, weights, owners, in_blocks=not partial)
    seen = 0
    for batch in engine.batches(marked(case, partial) for case in rows):
        errors = (
            engine.learn(batch) if learn else engine.diagnose(batch, [], vectorized=True)
        ).errors
        for index, error in sorted(errors.items()):
            number = owners[index] if owners else seen + index
            if on_reject is None:
                error.args = (f"case at index {number}: {error}",)
                raise error
            on_reject(number, error)
        owners.clear()
        batch.cases.weights[list(errors)] = 0
        spool.add(batch.cases)
        seen += len(batch.cases.weights)
    if not spool.weight:
        raise BeliefstreamError(
            f"no case could be used, of {seen:,}. Give cases that fit the network and have weight"
        )
