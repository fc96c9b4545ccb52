"""The entries of a model's log that are no cases. Whatever else changes a model is one, so recovery repeats it.

An order's body is one of these as JSON, or else a snapshot to go back to.
"""

import zlib
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from beliefstream.errors import BeliefstreamError
from beliefstream.evaluation.scorer import StoredScores
from beliefstream.learning.drift import Alarm
from beliefstream.learning.members import Standing
from beliefstream.network.model import Floats, Network
from beliefstream.network_files.document import parse_json
from beliefstream.network_files.native import from_document, to_json
from beliefstream.stream.counts import Counts

_START = b'{"order":'
_LARGEST_NETWORK = 2**28


class OrderError(BeliefstreamError):
    """An order is damaged, or does not fit the model."""


class Stored(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()


class Report(Stored):
    """What a partition tells the model's home of itself, for the metrics and the page."""

    counts: Counts
    held: int
    standings: list[Standing]
    scores: dict[str, StoredScores]
    alarms: list[Alarm]
    alarm_counts: dict[str, int]


class Share(Stored):
    """All the cases that the sender knows of, less those that it has from the receiver. It replaces the one before."""

    order: Literal["share"] = "share"
    version: Literal[1] = 1
    sender: int
    position: int = Field(description="In the sender's log.")
    layout: str = Field(description="A digest of the families. A share of another network is passed over.")
    asks: bool = Field(description="The sender has no share from the receiver.")
    counts: bytes = Field(description="Two doubles for each free parameter.")
    weight: float = Field(ge=-1e18, le=1e18)
    members: int = Field(ge=0)
    report: Report | None = None


class MemberRollback(Stored):
    """Takes one member of a fleet back to these counts."""

    order: Literal["member"] = "member"
    version: Literal[1] = 1
    member: str
    layout: str
    counts: bytes
    learned: int = Field(ge=0)


class Put(Stored):
    """Gives a model its network, or retires it. One whose revision is not above the model's is passed over."""

    order: Literal["put"] = "put"
    version: Literal[1] = 1
    revision: int
    model: str
    file: bytes = Field(description="The network file as JSON, through zlib.")
    targets: tuple[str, ...]
    keep_cases: bool = False
    retired: bool = False

    @staticmethod
    def of(network: Network, targets: tuple[str, ...], keep_cases: bool = False, retired: bool = False) -> "Put":
        file = zlib.compress(to_json(network).encode())
        return Put(revision=0, model=network.name, file=file, targets=targets, keep_cases=keep_cases, retired=retired)

    def network(self) -> Network:
        try:
            text = zlib.decompressobj().decompress(self.file, _LARGEST_NETWORK).decode()
        except (zlib.error, UnicodeDecodeError):
            raise OrderError("its network cannot be unpacked") from None
        network = replace(from_document(parse_json(text), self.model, None), name=self.model)
        if not set(self.targets) <= set(network.index):
            raise OrderError("its targets are not among its nodes")
        return network


_ORDERS: TypeAdapter[Share | MemberRollback | Put] = TypeAdapter(
    Annotated[Share | MemberRollback | Put, Field(discriminator="order")], config=ConfigDict(defer_build=True)
)


def is_snapshot(body: bytes) -> bool:
    return not body.startswith(_START)


def is_put(body: bytes) -> bool:
    return body.startswith(_START + b'"put"')


def is_share(body: bytes) -> bool:
    return body.startswith(_START + b'"share"')


def read_order(body: bytes) -> Share | MemberRollback | Put:
    try:
        return _ORDERS.validate_json(body)
    except ValidationError:
        raise OrderError("it is damaged, or from a later release") from None


def packed(counts: Floats) -> bytes:
    return counts.astype("<f8", copy=False).tobytes()


def unpacked(data: bytes, *shape: int) -> Floats:
    """Counts of this shape, with two for each of its places."""
    if len(data) != 16 * int(np.prod(shape)) or not (np.abs(flat := np.frombuffer(data, "<f8")) < 1e18).all():
        raise OrderError("its counts do not fit the network")
    return flat.reshape(*shape, 2)
