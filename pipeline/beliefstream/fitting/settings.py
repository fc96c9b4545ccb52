"""The settings of a fit, in a module that is cheap to import."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT

RESTARTS_FOR_ALIKE_STATES = 4


@dataclass(frozen=True)
class FitSettings:
    """How long and how widely a fit searches. The fields are those of `beliefstream.fit`."""

    restarts: int | None = None  # by default, only where a hidden node has alike states
    seed: int = 0
    tolerance: float = 0.001  # nats, of the whole log
    max_rounds: int = 1000  # for each start
    memory_limit: int = DEFAULT_MEMORY_LIMIT

    def __post_init__(self) -> None:
        whole = {
            "restarts": (self.restarts or 0, 0),
            "seed": (self.seed, 0),
            "max_rounds": (self.max_rounds, 1),
        }
        for name, (value, least) in whole.items():
            if not isinstance(value, Integral) or value < least:
                raise BeliefstreamError(
                    f"`{name}` is {quoted(value)}. Give a whole number, {least} or more"
                )
        if not isinstance(self.tolerance, Real) or not 0 < self.tolerance < math.inf:
            raise BeliefstreamError(
                f"`tolerance` is {quoted(self.tolerance)}. Give a finite number of nats above 0"
            )
