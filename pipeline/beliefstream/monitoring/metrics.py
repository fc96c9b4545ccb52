"""Prometheus metrics. A scrape reads copies made after each batch, so it never waits for learning."""

import math
from collections.abc import Callable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from beliefstream.stream.counts import RECENT_CASES
from beliefstream.stream.status import Status

_GAUGES: list[tuple[str, str, Callable[[Status], float]]] = [
    ("sigma_mean", "Mean σ of the free parameters.", lambda status: status.sigma_mean),
    ("sigma_max", "Largest σ of the free parameters.", lambda status: status.sigma_max),
    (
        "log_loss",
        f"Moving average of -ln P(e) in nats over about {RECENT_CASES} cases. NaN before the first.",
        lambda status: status.counts.recent_log_loss if status.counts.learned else math.nan,
    ),
    ("held_cases", "Open cases that are waiting for more pieces.", lambda status: status.held),
]


class _ServiceCollector(Collector):
    def __init__(self, statuses: Mapping[str, Status], lag: Mapping[str, int]) -> None:
        self._statuses = statuses
        self._lag = lag

    def collect(self) -> Iterator[Metric]:
        for name, text, read in _GAUGES:
            gauge = GaugeMetricFamily(f"beliefstream_{name}", text, labels=["model"])
            for model, status in self._statuses.items():
                gauge.add_metric([model], read(status))
            yield gauge

        cases = CounterMetricFamily("beliefstream_cases", "Events by outcome.", labels=["model", "outcome"])
        updates = CounterMetricFamily("beliefstream_row_updates", "Row updates by step.", labels=["model", "step"])
        lag = GaugeMetricFamily("beliefstream_lag_events", "Stored events not yet processed.", labels=["model"])
        for model, status in self._statuses.items():
            # A rollback must not make a counter fall.
            cases.add_metric([model, "learned"], status.counts.learned + status.counts.undone)
            for outcome in ("rejected", "dropped", "diagnosed", "merged"):
                cases.add_metric([model, outcome], getattr(status.counts, outcome))
            for step, count in status.updates._asdict().items():
                updates.add_metric([model, step], count)
            lag.add_metric([model], self._lag.get(model, 0))
        yield from (cases, updates, lag)


def service_registry(statuses: Mapping[str, Status], lag: Mapping[str, int]) -> CollectorRegistry:
    """A registry that follows the two live maps, so a model's series come and go with the model."""
    registry = CollectorRegistry()
    registry.register(_ServiceCollector(statuses, lag))
    ProcessCollector(registry=registry)
    return registry
