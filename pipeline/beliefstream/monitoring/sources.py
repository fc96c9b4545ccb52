"""The metrics of mapped topics. Only the worker that reads them has any."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

#: What can become of a record.
FATES = ("mapped", "unmappable", "filtered", "delete", "tombstone")


class SourceFigures(NamedTuple):
    """One mapped topic's figures. `counts` has its records by their fate."""

    topic: str
    lag: int
    counts: Mapping[str, int]
    awaits_registry: bool


def source_metrics(sources: Sequence[SourceFigures]) -> Iterator[Metric]:
    """The metric families, each with series for every mapped topic."""
    lag = GaugeMetricFamily(
        "beliefstream_source_lag_records",
        "Records of a mapped topic not yet read.",
        labels=["topic"],
    )
    waiting = GaugeMetricFamily(
        "beliefstream_source_awaits_registry",
        "1 while a mapped topic waits for the schema registry.",
        labels=["topic"],
    )
    records = CounterMetricFamily(
        "beliefstream_source_records",
        "Records of a mapped topic by fate.",
        labels=["topic", "fate"],
    )
    for source in sources:
        lag.add_metric([source.topic], source.lag)
        waiting.add_metric([source.topic], source.awaits_registry)
        for fate in FATES:
            records.add_metric([source.topic, fate], source.counts.get(fate, 0))
    yield from (lag, waiting, records)
