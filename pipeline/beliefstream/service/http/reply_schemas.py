"""The shapes of the routes' answers.

They serve only to describe the routes in OpenAPI, and a test holds the routes to them.
"""

from typing import Any, NotRequired, TypedDict

from beliefstream.common.notices import Kind
from beliefstream.common.options import Rule
from beliefstream.diagnosis.explanation import Explanation
from beliefstream.model.diagnosing import Posteriors


class Problem(TypedDict):
    """Why a request failed. Where a case is at fault, `code` is that of its dead letter."""

    error: str
    code: NotRequired[str]


class Accepted(TypedDict):
    """The `accepted` events are durable. `skipped` counts the records that the mapping left out."""

    accepted: int
    skipped: NotRequired[int]
    warnings: NotRequired[list[str]]


class Diagnosis(TypedDict):
    """The posteriors for one case. `calibrated` has the targets that have had enough labels."""

    log_likelihood: float
    posteriors: Posteriors
    calibrated: NotRequired[Posteriors]


class Notice(TypedDict):
    """A warning about a model or its cases."""

    kind: Kind
    message: str
    nodes: list[str]


class ModelEntry(TypedDict):
    """A model's counts and progress.

    Every case so far is in a snapshot once `snapshot_position` is `position`.
    """

    name: str
    learned: int
    held: int
    merged: int
    dropped: int
    diagnosed: int
    rejected: int
    undone: int
    expired: int
    mean_log_loss: float | None
    sigma_mean: float | None
    sigma_max: float | None
    rule: Rule
    position: int
    snapshot_position: int | None
    lag: int
    evaluation: dict[str, dict[str, Any]]
    notices: list[Notice]
    members: NotRequired[int]


class Status(TypedDict):
    """The answer to a check of health or readiness."""

    status: str


class Explained(Explanation):
    """The explanation of one diagnosis.

    An impossible case has a `contradiction`, and all else but `target` is then null or empty.
    """

    calibrated: NotRequired[dict[str, float]]
