"""Commands: the entries of a model's log that are not cases.

Whatever else changes a model is a command, so that recovery repeats it. A command's body is one of
the classes here as JSON, or else a snapshot for one log to go back to.

A model in parts has a log on each partition. A command to the whole model enters the log of its
home partition, and the home passes it on behind the cases that it has moved. The places where the
command stands in all the logs make a *cut*, which is numbered by its position in the home's log.
"""

import zlib
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.notices import Notice
from beliefstream.evaluation.scorer import StoredScores
from beliefstream.io.networks.document import parse_json
from beliefstream.io.networks.native import from_document, to_json
from beliefstream.learning.drift import Alarm
from beliefstream.learning.fleet.members import Standing
from beliefstream.network.model import Floats, Network
from beliefstream.stream.counts import Counts

#: Below the number of every cut.
NO_CUT = -1
#: The position of partition stats whose counts no longer fit the network. Their report still holds.
FORGOTTEN = -1

# A command's JSON begins with the field `order`, which names its kind.
_COMMAND_PREFIX = b'{"order":'
# In bytes, once decompressed.
_LARGEST_NETWORK = 2**28
# Two doubles.
_BYTES_PER_PARAMETER = 16
_LARGEST_COUNT = 1e18


class CommandError(BeliefstreamError):
    """A command is damaged, or does not fit the model."""


class StoredRecord(BaseModel):
    """The base of all that is stored in a log as JSON, with bytes in base64."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()


class PartitionReport(StoredRecord):
    """What a partition tells the model's home of itself, for the metrics and the page."""

    counts: Counts
    held: int
    standings: list[Standing]
    scores: dict[str, StoredScores]
    alarms: list[Alarm]
    alarm_counts: dict[str, int]
    drifting: list[str] = []
    notices: list[Notice] = []


class PartitionStats(StoredRecord):
    """The sufficient statistics that one part of a model sends to another.

    They cover all the cases that the sender knows of, less those that it has from the receiver, and
    they replace the sender's previous ones.
    """

    order: Literal["share"] = "share"
    version: Literal[1] = 1
    sender: int
    position: int = Field(description="In the sender's log.")
    layout: str = Field(
        description="A digest of the families. Stats of another network are passed over."
    )
    asks: bool = Field(description="The sender has no stats from the receiver.")
    counts: bytes = Field(description="Two doubles for each free parameter.")
    weight: float = Field(ge=-1e18, le=1e18)
    members: int = Field(ge=0)
    report: PartitionReport | None = None
    last_cut: int = Field(default=NO_CUT, description="The last cut that the sender had passed.")


class CutMarker(StoredRecord):
    """Has each part of a model copy its state at this cut into the history."""

    order: Literal["keep"] = "keep"
    version: Literal[1] = 1
    cut: int | None = Field(default=None, description="Set when the home passes the command on.")
    slots: list[str] = Field(description="Of the history.")


class PastPart(StoredRecord):
    """One part of a model at a past cut."""

    snapshot: str = Field(description="As JSON.")
    shares: list[PartitionStats] = Field(description="What its neighbours had learned at that cut.")


class Rollback(StoredRecord):
    """Takes every part of a model back to one past cut."""

    order: Literal["rollback"] = "rollback"
    version: Literal[1] = 1
    cut: int | None = Field(default=None, description="Set when the home passes the command on.")
    own: PastPart
    others: dict[int, PastPart] = Field(
        default={}, description="For the home to pass on, by partition."
    )


class MemberRollback(StoredRecord):
    """Takes one member of a fleet back to these counts."""

    order: Literal["member"] = "member"
    version: Literal[1] = 1
    member: str
    layout: str
    counts: bytes
    learned: int = Field(ge=0)


class PutNetwork(StoredRecord):
    """Gives a model its network, or retires it.

    It is passed over unless its revision is above the model's.
    """

    order: Literal["put"] = "put"
    version: Literal[1] = 1
    revision: int
    model: str
    file: bytes = Field(description="The network file as JSON, through zlib.")
    targets: tuple[str, ...]
    keep_cases: bool = False
    retired: bool = False

    @staticmethod
    def of(
        network: Network, targets: tuple[str, ...], keep_cases: bool = False, retired: bool = False
    ) -> "PutNetwork":
        """The command for a network. The service gives it its revision when it stores it."""
        file = zlib.compress(to_json(network).encode())
        return PutNetwork(
            revision=0,
            model=network.name,
            file=file,
            targets=targets,
            keep_cases=keep_cases,
            retired=retired,
        )

    def network(self) -> Network:
        """Unpack the network, or raise `CommandError`."""
        try:
            text = zlib.decompressobj().decompress(self.file, _LARGEST_NETWORK).decode()
        except (zlib.error, UnicodeDecodeError):
            raise CommandError("its network cannot be unpacked") from None
        network = replace(from_document(parse_json(text), self.model, None), name=self.model)
        if not set(self.targets) <= set(network.index):
            raise CommandError("its targets are not among its nodes")
        return network


AnyCommand = PartitionStats | CutMarker | Rollback | MemberRollback | PutNetwork
_COMMANDS: TypeAdapter[AnyCommand] = TypeAdapter(
    Annotated[AnyCommand, Field(discriminator="order")], config=ConfigDict(defer_build=True)
)


def is_snapshot(body: bytes) -> bool:
    """Whether a command's body is a bare snapshot, which takes one log back to that state."""
    return not body.startswith(_COMMAND_PREFIX)


def is_rollback(body: bytes) -> bool:
    """Whether a command's body is a rollback: of one log, of all parts, or of a member."""
    return is_snapshot(body) or body.startswith(
        (_COMMAND_PREFIX + b'"rollback"', _COMMAND_PREFIX + b'"member"')
    )


def is_put(body: bytes) -> bool:
    """Whether a command's body is a `PutNetwork`."""
    return body.startswith(_COMMAND_PREFIX + b'"put"')


def is_partition_stats(body: bytes) -> bool:
    """Whether a command's body is a `PartitionStats`."""
    return body.startswith(_COMMAND_PREFIX + b'"share"')


def read_command(body: bytes) -> AnyCommand:
    """Parse a command's body that is no snapshot, or raise `CommandError`."""
    try:
        return _COMMANDS.validate_json(body)
    except ValidationError:
        raise CommandError("it is damaged, or from a later release") from None


def passed_on(body: bytes, position: int, partitions: list[int]) -> dict[int, bytes]:
    """What the home sends to each of the other `partitions` for the command at `position`.

    The result is empty if the command concerns the home alone.
    """
    if is_snapshot(body):
        return {}
    with suppress(CommandError):  # the home makes a dead letter of it
        match read_command(body):
            case PutNetwork():
                return dict.fromkeys(partitions, body)
            case CutMarker(slots=slots):
                return dict.fromkeys(partitions, CutMarker(cut=position, slots=slots).to_bytes())
            case Rollback(others=others):
                return {
                    partition: Rollback(cut=position, own=others[partition]).to_bytes()
                    for partition in partitions
                    if partition in others
                }
    return {}


def packed(counts: Floats) -> bytes:
    """Counts as little-endian doubles."""
    return counts.astype("<f8", copy=False).tobytes()


def unpacked(data: bytes, *shape: int) -> Floats:
    """The reverse of `packed`: an array of this `shape`, with a pair of counts at each index."""
    if len(data) != _BYTES_PER_PARAMETER * int(np.prod(shape)):
        raise CommandError("its counts do not fit the network")
    flat = np.frombuffer(data, "<f8")
    if not (np.abs(flat) < _LARGEST_COUNT).all():  # also true of NaN
        raise CommandError("its counts do not fit the network")
    return flat.reshape(*shape, 2)
