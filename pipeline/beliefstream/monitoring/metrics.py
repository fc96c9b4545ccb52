"""The Prometheus metrics.

Most are rows of two tables, `_GAUGES` and `_LABELLED`. A scrape reads the copy of each model's
status that was made after its last batch, so scrapes and learning never wait for each other.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from beliefstream.common.notices import KINDS
from beliefstream.evaluation.figures import VERDICTS
from beliefstream.monitoring.auditing import AUDIT_PERCENTILES, summarize
from beliefstream.monitoring.convergence import PERCENTILES
from beliefstream.monitoring.headlines import by_forecaster
from beliefstream.monitoring.monitor import LATENCY_BUCKETS, Monitor
from beliefstream.monitoring.sources import SourceFigures, source_metrics
from beliefstream.stream.counts import RECENT_CASES

#: The codes of rejection whose series exist from the start. Any other gets one when it occurs.
REASONS = (
    "malformed",
    "too_large",
    "unknown_node",
    "unknown_state",
    "bad_finding",
    "impossible",
    "conflict",
    "too_costly",
    "bad_rollback",
)


# A metric's samples for one model: for each, the values of its other labels, and its own value.
_Series = Sequence[tuple[tuple[str, ...], float]]


class WorkerFigures(NamedTuple):
    """The figures that belong to the service as a whole, and to no model."""

    ready: bool
    stalled_seconds: float
    unknown_model_events: int
    sources: tuple[SourceFigures, ...] = ()


class _ModelFigures:
    """One model's figures, all from the same batch."""

    def __init__(self, monitor: Monitor, lag: int) -> None:
        self.monitor = monitor
        self.lag = lag
        self.status = monitor.status
        self.counts = self.status.counts
        self.convergence = monitor.baseline.convergence(self.status, monitor.target_sigma)
        self.nodes = monitor.baseline.nodes(self.status)
        self.audit = summarize(monitor.audit, self.status)
        self.node_names = [node.name for node in monitor.spec.unfolded_prior.nodes]
        self.headlines = monitor.headlines.of(self.status.scores)
        self.wrong_families = [family for family in self.status.worth if family.is_wrong]

    def by_node(self, values: Sequence[float] | np.ndarray) -> _Series:
        """Label an array that has a value for each node."""
        pairs = zip(self.node_names, values, strict=True)
        return [((name,), float(value)) for name, value in pairs]

    def watched(self, values: np.ndarray) -> _Series:
        """Pick the watched parameters from a flat array, and label them."""
        return [
            ((watched.node, watched.given, watched.state), float(values[watched.entry]))
            for watched in self.monitor.watched
        ]


def _by_label(values: Mapping[str, float]) -> _Series:
    return [((label,), value) for label, value in values.items()]


def _by_percentile(percentiles: Sequence[int], values: Sequence[float]) -> _Series:
    return _by_label(dict(zip(map(str, percentiles), values, strict=True)))


def _outcomes(model: _ModelFigures) -> _Series:
    counts = model.counts
    return _by_label(
        {
            "learned": counts.learned + counts.undone,  # a rollback must not make a counter fall
            "rejected": counts.rejected,
            "dropped": counts.dropped,
            "diagnosed": counts.diagnosed,
            "merged": counts.merged,
        }
    )


def _by_target(key: str) -> Callable[[_ModelFigures], _Series]:
    """Make the function that reads one figure from each target's headline."""
    return lambda model: [((name,), headline[key]) for name, headline in model.headlines.items()]


def _by_forecast(
    measure: str, spans: Sequence[str] = ("all", "recent")
) -> Callable[[_ModelFigures], _Series]:
    """Make the function that reads one measure for each target, forecaster and span."""

    def read(model: _ModelFigures) -> _Series:
        series = []
        for target, headline in model.headlines.items():
            for span in spans:
                of_span = headline.get(span, headline)  # those of "all" stand at the top level
                for forecaster, figures in by_forecaster(of_span).items():
                    value = math.nan if figures[measure] is None else figures[measure]
                    series.append(((target, forecaster, span), value))
        return series

    return read


def _verdicts(model: _ModelFigures) -> _Series:
    return [
        ((target, verdict), verdict == headline["verdict"])
        for target, headline in model.headlines.items()
        for verdict in VERDICTS
    ]


# The metrics whose only label is the model. For each name: its help, and how to read its value.
_GAUGES: dict[str, tuple[str, Callable[[_ModelFigures], float]]] = {
    "sigma_mean": (
        "Mean σ of the parameters that can learn.",
        lambda model: model.convergence.sigma_mean,
    ),
    "sigma_max": (
        "Largest σ of the parameters that can learn.",
        lambda model: model.convergence.sigma_max,
    ),
    "sigma_prior_ratio": (
        "Mean of σ over the prior's σ.",
        lambda model: model.convergence.prior_ratio,
    ),
    "sigma_target": (
        "The σ under which a parameter counts as learned.",
        lambda model: model.monitor.target_sigma,
    ),
    "under_target_ratio": (
        "Share of the parameters whose σ is under the target.",
        lambda model: model.convergence.under_target,
    ),
    "plain_step_ratio": (
        "Share of the row updates that took the paper's step: 0 unless the rule is gaussian.",
        lambda model: model.convergence.plain_steps,
    ),
    "log_loss": (
        f"Moving average of -ln P(e) in nats over about {RECENT_CASES} cases. "
        "NaN before the first.",
        lambda model: model.counts.recent_log_loss if model.counts.learned else math.nan,
    ),
    "sampled_log_loss": (
        "Moving average of the model's log loss on the cases that the prior also scored.",
        lambda model: model.counts.sampled_log_loss if model.counts.sampled else math.nan,
    ),
    "prior_log_loss": (
        "Moving average of the frozen prior's log loss on a sample of the cases.",
        lambda model: model.counts.prior_log_loss if model.counts.sampled else math.nan,
    ),
    "contradicted_rows": (
        "Rows where the cases contradict the prior.",
        lambda model: model.nodes.contradicted_rows.sum(),
    ),
    "wrong_families": (
        "Nodes whose prior is worth far less than it states.",
        lambda model: len(model.wrong_families),
    ),
    "drift_score": (
        "The highest drift sum, as a share of its threshold.",
        lambda model: model.nodes.drift_score.max(),
    ),
    "audit_cases": ("Cases in the last audit's sample.", lambda model: model.audit.cases),
    "audit_confounded_parameters": (
        "Parameters that the cases cannot tell apart.",
        lambda model: model.audit.confounded,
    ),
    "held_cases": ("Open cases that are waiting for more pieces.", lambda model: model.status.held),
    "lag_events": ("Stored events not yet processed.", lambda model: model.lag),
    "unsaved_events": (
        "Events processed since the last stored snapshot.",
        lambda model: model.monitor.unsaved_events,
    ),
    "snapshot_timestamp_seconds": (
        "When the last stored snapshot was taken. 0 before the first.",
        lambda model: model.monitor.snapshot_time or 0,
    ),
}

_NODE = ("node",)
_PARAMETER = ("node", "given", "state")
_TARGET = ("target",)
_FORECAST = ("target", "forecaster", "span")
# The other metrics of a model. For each name: its help, its further labels, and how to read its
# series. A name that ends in _total is a counter, and any other a gauge.
_LABELLED: dict[str, tuple[str, tuple[str, ...], Callable[[_ModelFigures], _Series]]] = {
    "sigma_percentile": (
        "Percentiles of σ.",
        ("percentile",),
        lambda model: _by_percentile(PERCENTILES, model.convergence.percentiles),
    ),
    "audit_sigma_ratio": (
        "Percentiles of the audited σ over the running σ. NaN before the first audit.",
        ("percentile",),
        lambda model: _by_percentile(AUDIT_PERCENTILES, model.audit.ratios),
    ),
    "cases_total": ("Events by outcome.", ("outcome",), _outcomes),
    "rejections_total": (
        "Rejected events by reason.",
        ("reason",),
        lambda model: _by_label(dict.fromkeys(REASONS, 0) | model.counts.reasons),
    ),
    "expired_cases_total": (
        "Open cases that were learned as they stood.",
        (),
        lambda model: [((), model.counts.expired)],
    ),
    "notice": (
        "1 while the cases show something that their owner should know.",
        ("kind",),
        lambda model: _by_label(
            dict.fromkeys(KINDS, 0) | {notice.kind: 1 for notice in model.status.notices}
        ),
    ),
    "diagnosis_labelled_cases": (
        "Cases that brought the target's label.",
        _TARGET,
        _by_target("labelled"),
    ),
    "diagnosis_scored_cases": (
        "Cases whose diagnosis was scored, by weight.",
        _TARGET,
        _by_target("cases"),
    ),
    "diagnosis_accuracy": (
        "Share of the diagnoses that named the label.",
        _FORECAST,
        _by_forecast("accuracy"),
    ),
    "diagnosis_top3": (
        "Share that had the label among their first three.",
        _FORECAST,
        _by_forecast("top3"),
    ),
    "diagnosis_log_loss": ("Mean of -ln P(label) in nats.", _FORECAST, _by_forecast("log_loss")),
    "diagnosis_brier": ("Mean Brier score of the diagnoses.", _FORECAST, _by_forecast("brier")),
    "diagnosis_calibration_error": (
        "Mean gap between how sure the diagnoses were and how often they were right.",
        _FORECAST,
        _by_forecast("calibration_error", spans=("all",)),
    ),
    "diagnosis_verdict": (
        "1 for the verdict on the recent diagnoses.",
        ("target", "verdict"),
        _verdicts,
    ),
    "wrong_family_stated_cases": (
        "The cases that a wrong family's typical row is stated to be worth.",
        _NODE,
        lambda model: [((family.node,), family.stated) for family in model.wrong_families],
    ),
    "wrong_family_worth_cases": (
        "The cases that it turns out to be worth.",
        _NODE,
        lambda model: [((family.node,), family.worth) for family in model.wrong_families],
    ),
    "fleet_members": (
        "The members of a fleet.",
        (),
        lambda model: [((), model.status.members)] if model.monitor.spec.prior.fleet else [],
    ),
    "member_difference": (
        "For the members that differ most from their fleet: by how many σs, and in which node.",
        ("member", "node"),
        lambda model: [
            ((member.name, member.node), member.difference) for member in model.status.standings
        ],
    ),
    "row_updates_total": (
        "Row updates by step.",
        ("step",),
        lambda model: _by_label(model.status.updates._asdict()),
    ),
    "node_sigma": (
        "Mean σ of a node's free parameters.",
        _NODE,
        lambda model: model.by_node(model.nodes.sigma),
    ),
    "node_prior_distance": (
        "The largest total variation between one of a node's rows and its prior.",
        _NODE,
        lambda model: model.by_node(model.nodes.distance),
    ),
    "node_drifting": (
        "1 from a drift alarm until the cases fit again.",
        _NODE,
        lambda model: model.by_node(model.nodes.drifting),
    ),
    "node_drift_alarms_total": (
        "How often a node has begun to drift.",
        _NODE,
        lambda model: model.by_node(
            [model.status.alarm_counts.get(name, 0) for name in model.node_names]
        ),
    ),
    "parameter_mean": (
        "The mean of a watched parameter.",
        _PARAMETER,
        lambda model: model.watched(model.status.mean),
    ),
    "parameter_sigma": (
        "The σ of a watched parameter.",
        _PARAMETER,
        lambda model: model.watched(model.status.sigma),
    ),
}


class _Scrape(Collector):
    """Hands the figures of one scrape to prometheus_client."""

    def __init__(self, models: list[_ModelFigures], worker: WorkerFigures) -> None:
        self._models = {figures.monitor.spec.name: figures for figures in models}
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        yield from self._worker_metrics()
        yield from self._model_metrics()
        yield self._latency()

    def _worker_metrics(self) -> Iterator[Metric]:
        worker = self._worker
        yield from source_metrics(worker.sources)
        yield GaugeMetricFamily(
            "beliefstream_ready", "1 once the worker's models are recovered.", worker.ready
        )
        yield GaugeMetricFamily(
            "beliefstream_stalled_seconds",
            "How long there has been work but no progress.",
            worker.stalled_seconds,
        )
        yield CounterMetricFamily(
            "beliefstream_unknown_model_events",
            "Kafka events whose key is no model.",
            worker.unknown_model_events,
        )

    def _model_metrics(self) -> Iterator[Metric]:
        for name, (help_text, read) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"beliefstream_{name}", help_text, labels=["model"])
            for model, figures in self._models.items():
                gauge.add_metric([model], float(read(figures)))
            yield gauge
        for name, (help_text, labels, read_series) in _LABELLED.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"beliefstream_{name}", help_text, labels=["model", *labels])
            for model, figures in self._models.items():
                for label_values, value in read_series(figures):
                    family.add_metric([model, *label_values], value)
            yield family

    def _latency(self) -> Metric:
        histogram = HistogramMetricFamily(
            "beliefstream_latency_seconds",
            "Events by the time from their arrival to their outcome.",
            labels=["model"],
        )
        bounds = [*map(str, LATENCY_BUCKETS), "+Inf"]
        for model, figures in self._models.items():
            latency = figures.monitor.latency
            buckets = list(zip(bounds, accumulate(latency.counts), strict=True))
            histogram.add_metric([model], buckets, latency.total)
        return histogram


def exposition(monitors: Sequence[Monitor], lag: Mapping[str, int], worker: WorkerFigures) -> bytes:
    """The answer to a scrape, in Prometheus's text format. `lag` has each model's waiting events.

    It is built afresh each time, so a model's series come and go with the model.
    """
    models = [_ModelFigures(monitor, lag.get(monitor.spec.name, 0)) for monitor in monitors]
    registry = CollectorRegistry()
    registry.register(_Scrape(models, worker))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
