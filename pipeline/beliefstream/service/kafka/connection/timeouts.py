"""How long Kafka's clients wait, in seconds."""

from collections.abc import Mapping
from dataclasses import dataclass

_USUAL_REQUEST = 10.0
# Kafka moves a hung broker's partitions in about 15 s.
_LEAST_PATIENCE = 90.0
# Beside the request that first meets a hung broker, those that ask who leads now may go to it too.
_FEWEST_REQUESTS = 5


@dataclass
class Timeouts:
    """The timeout of one request, and the longer one that follows from it."""

    #: For one request. A hung broker keeps its connections open, so only this timeout reveals it.
    request: float = _USUAL_REQUEST

    @property
    def request_ms(self) -> int:
        return round(self.request * 1000)

    @property
    def patience(self) -> float:
        """How long one step may take with its retries."""
        return max(_LEAST_PATIENCE, _FEWEST_REQUESTS * self.request)

    def follow(self, settings: Mapping[str, str]) -> None:
        """Take the request timeout from a client file's settings, or else the usual one."""
        stated = settings.get("request.timeout.ms")
        self.request = int(stated) / 1000 if stated else _USUAL_REQUEST


#: A process talks to one cluster, so all its clients use these. `Cluster.parse` sets them.
TIMEOUTS = Timeouts()
