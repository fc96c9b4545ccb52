"""A model's whole state at one position of its log. The same bytes go to Kafka and to SQLite.

The fields' names are stored keys, so some keep older words: `held` are the pending cases,
`held_prior` is the effective prior, `retries` serves deduplication, and `heard` holds partition
stats. The classes' docstrings and descriptions are published, in `schemas/snapshot.schema.json`.
"""

import base64
import math
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime
from hashlib import blake2b
from typing import Any, Literal

import numpy as np
import orjson
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.options import Blanks, Fleet, Rule, Trust
from beliefstream.evaluation.scorer import Scores, StoredScores
from beliefstream.learning.drift import Alarm, DriftDetector
from beliefstream.learning.prior.sufficient_stats import with_effective_prior
from beliefstream.network.blanks import folded, unfolded
from beliefstream.network.model import EffectivePrior, Floats, Gate, Network, Node, Traits
from beliefstream.stream.commands import FORGOTTEN, NO_CUT, PartitionStats, PutNetwork, StoredRecord
from beliefstream.stream.counts import Counts
from beliefstream.stream.event_time import Votes
from beliefstream.stream.pending_cases import ANY_SOURCE, PendingCase

# Three bytes are four characters of base64, so stretches of this length can be encoded one by one.
_ENCODED_AT_ONCE = 3 * 2**20
_DRIFT_BYTES_PER_PARAMETER = 8  # two single-precision numbers
_EFFECTIVE_PRIOR_BYTES_PER_STATE = 24  # three doubles
_FINGERPRINT_BYTES = 8


class SnapshotError(BeliefstreamError):
    """Stored bytes are not a snapshot that this release can use."""


class StoredFamily(BaseModel):
    """A node's structure, and a digest of its prior by which an edited network file is noticed."""

    name: str
    states: tuple[str, ...]
    parents: tuple[str, ...]
    gate: Gate | None
    traits: Traits = Traits()
    prior: str


class Drift(BaseModel):
    """The state of drift detection."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    odds: bytes = Field(
        description="Two single-precision numbers for each free parameter: the odds that it rose, "
        "and that it fell. They are negative while their alarm lasts."
    )
    alarms: list[Alarm] = []
    alarm_counts: dict[str, int] = {}

    @staticmethod
    def of(detector: DriftDetector, sigma: Floats) -> "Drift":
        """Copy a detector's state for the free parameters, which are those with a σ."""
        odds = detector.odds[sigma > 0].astype("<f4").tobytes()
        return Drift(odds=odds, alarms=list(detector.alarms), alarm_counts=detector.alarm_counts)

    def restore(self, detector: DriftDetector, stored: Network, edited: Collection[str]) -> None:
        """Load this state into a detector, except for the nodes that were `edited` since.

        `stored` is the network with which the state was saved.
        """
        free_counts = [np.count_nonzero(node.sigma) for node in stored.nodes]
        if len(self.odds) != _DRIFT_BYTES_PER_PARAMETER * sum(free_counts):
            raise _damaged("its drift sums do not fit its nodes")
        odds = np.frombuffer(self.odds, "<f4")
        if not (np.isfinite(odds) & (np.abs(odds) >= 1)).all():
            raise _damaged("its drift sums do not fit its nodes")
        odds_by_node = np.split(odds.reshape(-1, 2), np.cumsum(free_counts)[:-1])
        for node, node_odds in zip(stored.nodes, odds_by_node, strict=True):
            if node.name not in edited:
                detector.odds_of(node.name)[node.sigma.ravel() > 0] = node_odds
        detector.alarms.extend(alarm for alarm in self.alarms if alarm.node not in edited)
        detector.alarm_counts = {
            name: count for name, count in self.alarm_counts.items() if name not in edited
        }


class StoredFleet(StoredRecord):
    """A fleet's sufficient statistics. Counts are two doubles for each free parameter.

    The first slot is the pool's, the second is empty, and then each member has one.
    """

    members: list[str]
    learned: list[int] = Field(description="For each slot.")
    own: bytes = Field(description="The counts of each slot's own cases.")
    total: bytes = Field(description="The counts of all cases, those of other partitions included.")
    held: bytes = Field(description="The counts of the effective prior.")


class Inherited(StoredRecord):
    """The cases that came with a network file which was saved under learned trust.

    Every part of the model has them from the start.
    """

    counts: bytes = Field(
        default=b"", description="Two doubles for each free parameter. Empty if there are no cases."
    )
    weight: float = 0.0


class Rollbacks(BaseModel):
    """How many rollbacks there have been.

    The count picks the slot of the history that keeps the state before the next one.
    """

    of_model: int = 0
    of_members: int = 0
    latest: int = Field(default=NO_CUT, description="The cut of the last rollback of all parts.")


class Snapshot(BaseModel):
    """A model's whole state at one position of its log.

    Arrays are little-endian, in URL-safe base64, and run node by node and row by row.
    """

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    version: Literal[1, 2] = 2
    model: str
    position: int = Field(
        ge=0, description="The first position of the log that this state has not seen."
    )
    time: datetime | None = Field(None, description="When it was written.")
    rule: Rule
    targets: tuple[str, ...] = ()
    window: float | None = None
    blank: Blanks = Blanks.UNKNOWN
    trust: Trust = Trust.STATED
    nodes: list[StoredFamily] = Field(min_length=1)
    mean: bytes = Field(description="A double for each state of each row.")
    sigma: bytes = Field(description="As `mean`, with 0 for reference states.")
    reference: bytes = Field(description="A 32-bit index of the reference state for each row.")
    prior: bytes = Field(
        b"", description="The expert's `mean` and then `sigma`, through zlib. Version 1 lacks it."
    )
    held_prior: bytes = Field(
        b"",
        description="The effective prior, with learned trust or fading: its two counts for each "
        "state, and then for each state the σ past which fading does not widen it.",
    )
    weight_learned: float = Field(
        0.0, ge=0, le=1e18, description="The weight of the cases that were learned."
    )
    counts: Counts
    drift: Drift | None = None
    scores: dict[str, StoredScores] = Field(
        {}, description="For each target, how good its diagnoses have been."
    )
    retries: bytes = Field(b"", description="A 64-bit fingerprint, or 0, for each recent event.")
    held: list[PendingCase] = []
    event_time: float | None = None
    clock_votes: Votes = Field(default_factory=Votes)
    runs: dict[str, int] = Field(
        {}, description="For each recent run of `send`, its highest number."
    )
    origins: dict[str, int] = Field(
        {}, description="For each other partition, or a mapped topic's, the next offset to accept."
    )
    fleet_settings: Fleet | None = None
    fleet: StoredFleet | None = None
    heard: list[PartitionStats] = Field(
        [], description="The newest partition stats from each of the model's other partitions."
    )
    put: PutNetwork | None = Field(
        None, description="The command that gave the model its network, if no file did."
    )
    revision: int = Field(0, description="That of the last such command, even if it was refused.")
    in_parts: bool | None = Field(
        None, description="Whether each partition has a part. Release 6c0a20b did not say."
    )
    inherited: Inherited | None = Field(None, description="In a model in parts.")
    last_cut: int = Field(default=NO_CUT, description="The last cut that this log has passed.")
    rollbacks: Rollbacks = Rollbacks()
    cut: int | None = Field(
        None,
        description="In the history: the cut, or else this log's rollback, just before which it "
        "was taken.",
    )

    @property
    def is_whole_again(self) -> bool:
        """Whether a model that was learned in parts is now served as one.

        It then still holds the last partition stats that the other parts sent.
        """
        return self.in_parts is False and bool(self.heard)

    @property
    def has_left_parts_behind(self) -> bool:
        """Whether such a model's network was edited since it became one again.

        The cases of its former parts can then no longer be told from its own.
        """
        return self.is_whole_again and any(stats.position == FORGOTTEN for stats in self.heard)

    def to_bytes(self) -> bytes:
        """The stored form, which is JSON."""
        return self.model_dump_json().encode()

    def to_buffer(self) -> bytearray:
        """The same bytes as `to_bytes`, made in a fifth of the memory for a large fleet.

        It writes the JSON without the members' counts, and then encodes those straight into place.
        """
        if self.fleet is None:
            return bytearray(self.to_bytes())
        emptied_fleet = self.fleet.model_copy(update={"own": b""})
        frame = self.model_copy(update={"fleet": emptied_fleet}).to_bytes()
        # This cannot match a user's names: none is a key after the fleet, and a quote within text
        # is escaped.
        position = frame.rindex(b'"own":"","total":') + len(b'"own":"')
        tail = frame[position:]
        own = memoryview(self.fleet.own)
        encoded_size = 4 * math.ceil(len(own) / 3)
        buffer = bytearray(len(frame) + encoded_size)
        buffer[:position] = frame[:position]
        buffer[-len(tail) :] = tail
        for start in range(0, len(own), _ENCODED_AT_ONCE):
            text = base64.urlsafe_b64encode(own[start : start + _ENCODED_AT_ONCE])
            buffer[position : position + len(text)] = text
            position += len(text)
        return buffer

    @staticmethod
    def from_bytes(data: bytes) -> "Snapshot":
        """Parse a stored snapshot and bring it to the newest version, or raise `SnapshotError`."""
        try:
            return Snapshot.model_validate_json(data)._migrated()
        except ValidationError as error:
            problem = error.errors()[0]
            if problem["loc"] == ("version",):
                raise SnapshotError(
                    f"the snapshot has version {quoted(problem['input'])}, and this release reads "
                    "versions 1 and 2. Upgrade beliefstream"
                ) from None
            field = ".".join(map(str, problem["loc"]))
            raise _damaged(f"{field} {problem['msg']}".strip()) from None

    def _migrated(self) -> "Snapshot":
        if self.version == 1:  # its pending cases have no source
            self.version = 2
            self.held = [case.model_copy(update={"source": ANY_SOURCE}) for case in self.held]
        return self

    def restored_scores(self) -> dict[str, Scores]:
        """Unpack each target's scores."""
        try:
            return {name: Scores.restored(stored) for name, stored in self.scores.items()}
        except (ValueError, zlib.error):
            raise _damaged("its scores do not fit its targets") from None

    def network(self) -> Network:
        """The model as `Learner.network` gave it."""
        needs_prior = self.trust == Trust.LEARNED and self.weight_learned
        return folded(self.recorded() if needs_prior else self._network())

    def recorded(self) -> Network:
        """The learned network, with its recorders as nodes and any stored effective prior."""
        network = replace(self._network(), weight_learned=self.weight_learned)
        expert = self.expert()
        if not (self.held_prior and expert):
            return network
        size = int(network.starts[-1])
        if len(self.held_prior) != _EFFECTIVE_PRIOR_BYTES_PER_STATE * size:
            raise _damaged("what it holds of the prior does not fit its nodes")
        flat = np.frombuffer(self.held_prior, "<f8")
        if not np.isfinite(flat).all():
            raise _damaged("what it holds of the prior does not fit its nodes")
        mean, sigma = expert.flat_parameters()
        prior = EffectivePrior(
            mean=mean,
            sigma=sigma,
            counts=flat[: 2 * size].reshape(size, 2),
            ceiling=flat[2 * size :],
        )
        return with_effective_prior(network, prior)

    def expert(self) -> Network | None:
        """The expert's prior, with its recorders as nodes, or None if it was not stored."""
        if not self.prior:
            return None
        size = len(self.mean)
        try:
            # The limit keeps damaged bytes from filling memory.
            both = zlib.decompressobj().decompress(self.prior, 2 * size + 8)
        except zlib.error:
            raise _damaged("its prior cannot be unpacked") from None
        return self.model_copy(update={"mean": both[:size], "sigma": both[size:]})._network()

    def _network(self) -> Network:
        try:
            return Network(
                name=self.model,
                nodes=tuple(self._nodes()),
                targets=self.targets,
                window=self.window,
                blank=self.blank,
                trust=self.trust,
                fleet=self.fleet_settings,
            )
        except (KeyError, ValueError, IndexError) as error:
            raise _damaged(f"its arrays do not fit its nodes: {error}") from None

    def _nodes(self) -> list[Node]:
        """Cut the flat arrays into nodes, and check that their rows are distributions."""
        state_counts = {family.name: len(family.states) for family in self.nodes}
        means = np.frombuffer(self.mean, "<f8")
        sigmas = np.frombuffer(self.sigma, "<f8")
        references = np.frombuffer(self.reference, "<u4").astype(np.int64)
        are_in_range = all(((values >= 0) & (values <= 1)).all() for values in (means, sigmas))
        if len(self.retries) % _FINGERPRINT_BYTES or not are_in_range:
            raise ValueError("a value is out of range")
        nodes = []
        first_entry = 0
        first_row = 0
        for family in self.nodes:
            parent_sizes = [state_counts[parent] for parent in family.parents]
            # A gate has a row for each state of each cause, and one for its leak.
            rows = sum(parent_sizes) + 1 if family.gate else math.prod(parent_sizes)
            width = len(family.states)
            entries = slice(first_entry, first_entry + rows * width)
            mean = means[entries].reshape(rows, width)
            sigma = sigmas[entries].reshape(rows, width)
            reference = references[first_row : first_row + rows].reshape(rows)
            has_sigma_at_reference = sigma[np.arange(rows), reference].any()
            if has_sigma_at_reference or not np.allclose(mean.sum(axis=1), 1):
                raise ValueError(f"a row of {quoted(family.name)} is no distribution")
            nodes.append(
                Node(
                    name=family.name,
                    states=family.states,
                    parents=family.parents,
                    gate=family.gate,
                    mean=mean,
                    sigma=sigma,
                    reference=reference,
                    traits=family.traits,
                )
            )
            first_entry += rows * width
            first_row += rows
        return nodes


def families_of(prior: Network) -> list[StoredFamily]:
    """Describe each node of a prior, recorders included, as a snapshot's `nodes` do."""
    return [
        StoredFamily(
            name=node.name,
            states=node.states,
            parents=node.parents,
            gate=node.gate,
            traits=node.traits,
            prior=_digest(node),
        )
        for node in unfolded(prior).nodes
    ]


def layout_of(families: Sequence[StoredFamily]) -> str:
    """A digest of a model's structure and prior. Models that share it can add their counts."""
    parts = [(node.name, node.states, node.parents, node.gate, node.prior) for node in families]
    return blake2b(orjson.dumps(parts), digest_size=8).hexdigest()


def packed_parameters(network: Network) -> dict[str, Any]:
    """A snapshot's fields `mean`, `sigma` and `reference`."""
    mean, sigma = network.flat_parameters()
    reference = np.concatenate([node.reference for node in network.nodes])
    return {
        "mean": mean.astype("<f8").tobytes(),
        "sigma": sigma.astype("<f8").tobytes(),
        "reference": reference.astype("<u4").tobytes(),
    }


def packed_prior(expert: Network) -> bytes:
    """A snapshot's field `prior`."""
    return zlib.compress(np.concatenate(expert.flat_parameters()).astype("<f8").tobytes(), 1)


def packed_effective_prior(counts: Floats, ceiling: Floats) -> bytes:
    """A snapshot's field `held_prior`."""
    return np.concatenate([counts.ravel(), ceiling]).astype("<f8").tobytes()


def _digest(node: Node) -> str:
    # In single precision, so that writing 0.1 as "10%" or "5-15%" is no edit.
    arrays = node.mean.astype("<f4"), node.sigma.astype("<f4"), node.reference.astype("<u4")
    return blake2b(b"".join(array.tobytes() for array in arrays), digest_size=8).hexdigest()


def _damaged(cause: str) -> SnapshotError:
    return SnapshotError(
        f"the snapshot is damaged ({cause}). Restore the stored state from a backup"
    )
