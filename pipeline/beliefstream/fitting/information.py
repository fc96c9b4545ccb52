"""The audited σ, which keeps the correlations between parameters that eq. 14 drops.

Each case's gradients b at the current means, with its weight w, add to the information matrix F = Σ
w b bᵀ. F plus the prior's precision is the joint precision of all the parameters, and the diagonal
of its inverse holds their variances.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoded import EncodedCases
from beliefstream.cases.events import CaseEvent
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, Trust
from beliefstream.fitting.neighbourhoods import BLOCK_SIZE, Neighbourhood, in_passes, neighbourhoods
from beliefstream.learning.engine import Engine
from beliefstream.learning.gradients import gradients_and_weights
from beliefstream.learning.rules.fading import windows
from beliefstream.learning.rules.feasibility import sigma_of_every_state
from beliefstream.learning.rules.row import LEAST_SAMPLE_SIZE, rows_of
from beliefstream.model.learner import Learner, engine_of
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Floats, Integers, Network

#: From this inflation on, a parameter is flagged as one that the cases cannot tell from others.
CONFOUNDED = 2.0
# In a sample, a parameter needs about this many cases that bear on it before its correlations
# count.
_LEAST_SUPPORT = 10.0
_CASES_PER_REST = 200


class Audit(NamedTuple):
    """What an audit finds, in arrays that are laid out like `Network.flat_parameters`.

    `sigma` is the audited σ. `inflation` is how many times wider a σ is than if every other row
    were known. `partner` is the most correlated parameter of another row, or −1.
    """

    sigma: Floats
    inflation: Floats
    partner: Integers


def audit(
    prior: Network,
    learned: Network,
    cases: Callable[[], Iterable[CaseEvent]],
    *,
    stands_for: int | None = None,
    block_size: int = BLOCK_SIZE,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
    rest: Callable[[], object] | None = None,
) -> Audit:
    """Audit a network's σs against the cases that it learned.

    `cases` is called for each pass, and a large network takes several. If the cases are only a
    sample, `stands_for` is the number learned. A sample misses rare rows, so the audited σ is then
    the running σ times the inflation. `rest` is called after every few cases, so that the caller
    can let other work run.
    """

    def batches(engine: Engine) -> Iterator[EncodedCases]:
        remaining = iter(cases())
        size = min(engine.batch_size, _CASES_PER_REST) if rest else engine.batch_size
        while events := list(islice(remaining, size)):
            batch = engine.encode(CaseBatch.of_events(events))
            if batch.errors:
                raise batch.errors[min(batch.errors)]
            yield batch.cases
            if rest:
                rest()

    return audit_batches(
        prior,
        learned,
        batches,
        stands_for=stands_for,
        block_size=block_size,
        memory_limit=memory_limit,
    )


def audit_batches(
    prior: Network,
    learned: Network,
    batches: Callable[[Engine], Iterable[EncodedCases]],
    *,
    stands_for: int | None = None,
    block_size: int = BLOCK_SIZE,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
) -> Audit:
    """Do what `audit` does, on the encoded cases that `batches` gives for an engine."""
    prior = unfolded(prior)
    learned = unfolded(learned)
    layout = _Layout(prior, learned)
    # Learned trust would review the prior, and so move the means.
    engine = engine_of(Learner(replace(learned, trust=Trust.STATED), memory_limit=memory_limit))
    running = sigma_of_every_state(learned)
    result = Audit(running.copy(), np.ones(len(running)), np.full(len(running), -1))
    for blocks in in_passes(neighbourhoods(learned, block_size)):
        sums = _Sums(layout, blocks)
        for gradients, weights in gradients_and_weights(engine, batches(engine)):
            sums.add(gradients, weights)
        for block, information in zip(blocks, sums.information(stands_for), strict=True):
            if stands_for is None:
                _Joint(layout, block, information, layout.prior_mean).fill_sigma(result)
            # A state that is never seen has the same gradient in every case. Only the prior's
            # curvature at its
            # small current mean keeps two such states from looking alike.
            _Joint(layout, block, information, layout.mean).fill_inflation(result)
    audited = result.sigma if stands_for is None else running * result.inflation
    widest = np.sqrt(layout.mean * (1 - layout.mean) / (1 + LEAST_SAMPLE_SIZE))
    return result._replace(sigma=np.maximum(running, np.minimum(audited, widest)))


class _Layout:
    """For each flat parameter: its row, its row's reference entry, and its means and prior σ."""

    def __init__(self, prior: Network, learned: Network) -> None:
        rows = rows_of(learned)
        self.row_starts = rows.start[:-1]
        self.row = np.repeat(np.arange(len(rows.reference)), np.diff(rows.start))
        self.reference = (self.row_starts + rows.reference)[self.row]
        self.mean = rows.mean
        self.prior_mean, self.prior_sigma = prior.flat_parameters()
        sizes = [len(node.mean) for node in learned.nodes]
        self.window = np.repeat([window or np.inf for window in windows(learned)], sizes)

    def prior_precision(self, entries: Integers, at: Floats) -> Floats:
        """Return a Dirichlet's curvature at the means `at`, scaled to the stated σs.

        `entries` has the free parameters of several rows, and the result has a matrix for each.
        """
        mean = at[entries]
        prior = self.prior_mean[entries]
        reference = self.reference[entries[:, :1]]
        mass = prior.sum(axis=1, keepdims=True) + self.prior_mean[reference]
        stated_sigma = np.maximum(self.prior_sigma[entries], 1e-50)
        scale = np.sqrt(prior * (mass - prior) / mass) / stated_sigma
        own = (prior / np.maximum(mean, 1e-50) ** 2)[:, None] * np.eye(entries.shape[1])
        of_reference = (self.prior_mean[reference] / at[reference] ** 2)[:, None]
        return np.asarray((own + of_reference) * _outer(scale))


class _Sums:
    """The information matrices F of some blocks, summed in one pass over the cases."""

    def __init__(self, layout: _Layout, blocks: list[Neighbourhood]) -> None:
        self._layout = layout
        self._blocks = blocks
        self._products = [np.zeros((len(block.entries), len(block.entries))) for block in blocks]
        self._fourth_powers = [np.zeros(len(block.entries)) for block in blocks]
        # For each row, the expected weight of the cases that reached it.
        self._reach = np.zeros(len(layout.row_starts))
        self._cases = 0

    def add(self, gradients: Floats, weights: Floats) -> None:
        self._cases += len(gradients)
        self._reach += np.add.reduceat(
            weights @ gradients * self._layout.mean, self._layout.row_starts
        )
        by_parameter = np.ascontiguousarray(gradients.T)
        roots = np.sqrt(weights)
        for block, products, fourth_powers in zip(
            self._blocks, self._products, self._fourth_powers, strict=True
        ):
            references = self._layout.reference[block.entries]
            b = (by_parameter[block.entries] - by_parameter[references]) * roots
            products += b @ b.T
            fourth_powers += np.square(np.square(b)).sum(axis=1)

    def information(self, stands_for: int | None) -> Iterator[Floats]:
        """Yield each block's F, scaled to the cases that the model remembers."""
        scale = (stands_for or self._cases) / max(self._cases, 1)
        # A faded row remembers no more than its window of the cases that reached it.
        weight = np.sqrt(np.minimum(scale, self._layout.window / np.maximum(self._reach, 1e-12)))
        for block, products, fourth_powers in zip(
            self._blocks, self._products, self._fourth_powers, strict=True
        ):
            rows = self._layout.row[block.entries]
            if stands_for is not None:
                # Rare parameters that one sampled case happens to share would look perfectly
                # correlated.
                solid = np.diag(products) ** 2 > _LEAST_SUPPORT * fourth_powers
                products *= np.outer(solid, solid) | (rows[:, None] == rows)
            products *= np.outer(weight[rows], weight[rows])
            yield products


class _Joint:
    """The covariance of a block's parameters, with the prior's precision at the means `at`."""

    def __init__(
        self, layout: _Layout, block: Neighbourhood, information: Floats, at: Floats
    ) -> None:
        entries = block.entries
        self._entries = entries
        starts = np.flatnonzero(np.diff(layout.row[entries], prepend=-1))
        lengths = np.diff(starts, append=len(entries))
        # Rows of the same length are handled together, as a matrix of their positions in the block.
        # `np.unique` would import `numpy.ma`, and hold up a service's events meanwhile.
        groups = [
            starts[lengths == length, None] + np.arange(length) for length in sorted(set(lengths))
        ]
        self._precision = information.copy()
        for rows in groups:
            self._precision[_squares(rows)] += layout.prior_precision(entries[rows], at)
        self._covariance = _inverse(self._precision)
        # The rows of the core, with the flat positions of their free states and then of their
        # reference state.
        cores = (rows[rows[:, 0] < block.core] for rows in groups)
        self._core = [
            (rows, np.hstack([entries[rows], layout.reference[entries[rows[:, :1]]]]))
            for rows in cores
        ]

    def fill_sigma(self, result: Audit) -> None:
        """Write the σs of the block's core into `result`."""
        for rows, states in self._core:
            result.sigma[states] = np.sqrt(_variances(self._covariance[_squares(rows)]))

    def fill_inflation(self, result: Audit) -> None:
        """Write the inflations and the partners of the block's core into `result`."""
        sigma = np.sqrt(np.diag(self._covariance))
        for rows, states in self._core:
            alone = _inverse(self._precision[_squares(rows)])
            ratio = _variances(self._covariance[_squares(rows)]) / _variances(alone)
            result.inflation[states] = np.sqrt(np.maximum(ratio, 1.0))
            links = self._covariance[rows] / sigma
            np.put_along_axis(links, rows[:, None], 0.0, axis=2)
            shared = np.abs(np.concatenate([links, links.sum(axis=1, keepdims=True)], axis=1))
            result.partner[states] = np.where(
                shared.any(axis=2), self._entries[shared.argmax(axis=2)], -1
            )


def _squares(rows: Integers) -> tuple[Integers, Integers]:
    """Return the index of each row's square on the diagonal of a block's matrix."""
    return rows[:, :, None], rows[:, None]


def _outer(vectors: Floats) -> Floats:
    return vectors[..., None] * vectors[..., None, :]


def _variances(covariances: Floats) -> Floats:
    """Return the variances of each row's free states, and then that of its reference state.

    The reference state is 1 less the sum of the others.
    """
    of_reference = np.maximum(covariances.sum(axis=(1, 2)), np.finfo(float).tiny)
    return np.column_stack([covariances.diagonal(axis1=1, axis2=2), of_reference])


def _inverse(precision: Floats) -> Floats:
    """Invert a matrix, or a stack of them.

    Each is scaled to a unit diagonal first, as states differ by many orders of magnitude.
    """
    diagonal = np.arange(precision.shape[-1])
    scale = _outer(1 / np.sqrt(precision[..., diagonal, diagonal]))
    scaled = precision * scale
    scaled[..., diagonal, diagonal] += 1e-12  # rounding must not leave it singular
    return np.asarray(np.linalg.inv(scaled) * scale)
