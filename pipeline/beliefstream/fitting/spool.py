"""Keeps encoded cases in a temporary file, so that many passes over a log take bounded memory."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from tempfile import TemporaryFile

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoded import NO_MEMBER, UNOBSERVED, EncodedCases
from beliefstream.common.errors import BeliefstreamError
from beliefstream.learning.engine import Engine


class Spool:
    """A temporary file of encoded cases, with their blanks filled in.

    Add all the cases, and then iterate over their batches as often as needed, one pass at a time.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._waiting: list[CaseBatch] = []
        self._cases_waiting = 0
        self._batches = 0
        #: The total weight of the cases that have been written.
        self.weight = 0.0
        self._is_observed = np.zeros(len(engine.structure.nodes), dtype=np.bool_)
        with _explained():
            self._file = TemporaryFile()  # noqa: SIM115

    def __enter__(self) -> "Spool":
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # what a full disk did not take is no longer needed
            self._file.close()

    def add_learned(self, cases: CaseBatch, _: int) -> None:
        """Add cases, as a `Processor.on_learned` callback. Short batches are joined first."""
        self._waiting.append(cases)
        self._cases_waiting += len(cases)
        if self._cases_waiting >= self._engine.batch_size:
            self._flush()

    def add(self, cases: EncodedCases) -> None:
        """Write some cases. Those of weight 0 are left out."""
        cases = self._engine.blanks.filled(cases.taken(np.flatnonzero(cases.weights)))
        if not len(cases.weights):
            return
        self._is_observed |= (cases.findings != UNOBSERVED).any(axis=0)
        # Equal cases become one of their summed weight, as they need only one propagation.
        keys = cases.findings.view(f"V{cases.findings[0].nbytes}").ravel()
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.bincount(group, cases.weights)
        log_scale = np.bincount(group, cases.weights * cases.log_scale) / weights
        sizes = np.array([len(first), len(cases.likelihoods)], dtype=np.int64)
        with _explained():
            for part in (sizes, cases.findings[first], cases.likelihoods, log_scale, weights):
                self._file.write(part.tobytes())
            self._file.flush()
        self._batches += 1
        self.weight += float(weights.sum())

    def hidden(self) -> list[int]:
        """Return the positions of the nodes that no case observes."""
        self._flush()
        return np.flatnonzero(~self._is_observed).tolist()

    def __iter__(self) -> Iterator[EncodedCases]:
        self._flush()
        self._file.seek(0)
        for _ in range(self._batches):
            count, soft = np.frombuffer(self._file.read(16), dtype=np.int64).tolist()
            findings = np.empty((count, len(self._is_observed)), dtype=np.int32)
            parts = findings, np.empty(soft), np.empty(count), np.empty(count)
            for part in parts:
                self._file.readinto(part.data)
            yield EncodedCases(
                *parts,
                finished=np.zeros(count, dtype=np.bool_),
                members=np.full(count, NO_MEMBER, np.int64),
            )

    def _flush(self) -> None:
        if self._waiting:
            self.add(self._engine.encode(CaseBatch.concatenate(self._waiting)).cases)
        self._waiting = []
        self._cases_waiting = 0


@contextmanager
def _explained() -> Iterator[None]:
    """Turn a failure of the temporary file into an error that names a remedy."""
    try:
        yield
    except OSError as error:
        raise BeliefstreamError(
            f"cannot keep the cases in a temporary file: {error.strerror}. "
            "Set TMPDIR to a folder with more room"
        ) from None
