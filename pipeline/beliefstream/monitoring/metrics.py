"""Prometheus metrics. A scrape reads copies made after each batch, so it and learning never wait for each other."""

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

#: Their series exist from the start. Any other code gets one when it first occurs.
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


class WorkerFigures(NamedTuple):
    ready: bool
    stalled_seconds: float
    unknown_model_events: int
    sources: tuple[SourceFigures, ...] = ()


class _Reading:
    """One model's figures, all from the same batch."""

    def __init__(self, monitor: Monitor, lag: int) -> None:
        self.monitor = monitor
        self.lag = lag
        self.status = monitor.status
        self.counts = self.status.counts
        self.whole = monitor.baseline.convergence(self.status, monitor.target_sigma)
        self.nodes = monitor.baseline.nodes(self.status)
        self.audit = summarize(monitor.audit, self.status)
        self.names = [node.name for node in monitor.spec.whole.nodes]
        self.headlines = monitor.headlines.of(self.status.scores)
        self.wrong = [family for family in self.status.worth if family.is_wrong]

    def by_node(self, values: Sequence[float] | np.ndarray) -> "_Series":
        return [((name,), float(value)) for name, value in zip(self.names, values, strict=True)]

    def watched(self, values: np.ndarray) -> "_Series":
        return [
            ((it.node, it.given, it.state), float(values[it.entry])) for it in self.monitor.watched
        ]


_Series = Sequence[tuple[tuple[str, ...], float]]


def _by_label(values: Mapping[str, float]) -> _Series:
    return [((label,), value) for label, value in values.items()]


def _by_percentile(percentiles: Sequence[int], values: Sequence[float]) -> _Series:
    return _by_label(dict(zip(map(str, percentiles), values, strict=True)))


def _outcomes(it: _Reading) -> _Series:
    others = {
        outcome: getattr(it.counts, outcome)
        for outcome in ("rejected", "dropped", "diagnosed", "merged")
    }
    # A rollback must not make a counter fall.
    return _by_label({"learned": it.counts.learned + it.counts.undone, **others})


def _of_targets(key: str) -> Callable[[_Reading], _Series]:
    return lambda it: [((target,), headline[key]) for target, headline in it.headlines.items()]


def _of_forecasters(
    measure: str, spans: Sequence[str] = ("all", "recent")
) -> Callable[[_Reading], _Series]:
    return lambda it: [
        ((target, forecaster, span), math.nan if figures[measure] is None else figures[measure])
        for target, headline in it.headlines.items()
        for span in spans
        for forecaster, figures in by_forecaster(headline.get(span, headline)).items()
    ]


def _verdicts(it: _Reading) -> _Series:
    return [
        ((target, one), one == headline["verdict"])
        for target, headline in it.headlines.items()
        for one in VERDICTS
    ]


_GAUGES: dict[str, tuple[str, Callable[[_Reading], float]]] = {
    "sigma_mean": ("Mean σ of the parameters that can learn.", lambda it: it.whole.sigma_mean),
    "sigma_max": ("Largest σ of the parameters that can learn.", lambda it: it.whole.sigma_max),
    "sigma_prior_ratio": ("Mean of σ over the prior's σ.", lambda it: it.whole.prior_ratio),
    "sigma_target": (
        "The σ under which a parameter counts as learned.",
        lambda it: it.monitor.target_sigma,
    ),
    "under_target_ratio": (
        "Share of the parameters whose σ is under the target.",
        lambda it: it.whole.under_target,
    ),
    "plain_step_ratio": (
        "Share of the row updates that took the paper's step: 0 unless the rule is gaussian.",
        lambda it: it.whole.plain_steps,
    ),
    "log_loss": (
        f"Moving average of -ln P(e) in nats over about {RECENT_CASES} cases. NaN before the first.",
        lambda it: it.counts.recent_log_loss if it.counts.learned else math.nan,
    ),
    "sampled_log_loss": (
        "Moving average of the model's log loss on the cases that the prior also scored.",
        lambda it: it.counts.sampled_log_loss if it.counts.sampled else math.nan,
    ),
    "prior_log_loss": (
        "Moving average of the frozen prior's log loss on a sample of the cases.",
        lambda it: it.counts.prior_log_loss if it.counts.sampled else math.nan,
    ),
    "contradicted_rows": (
        "Rows where the cases contradict the prior.",
        lambda it: it.nodes.contradicted_rows.sum(),
    ),
    "wrong_families": (
        "Nodes whose prior is worth far less than it states.",
        lambda it: len(it.wrong),
    ),
    "drift_score": (
        "The highest drift sum, as a share of its threshold.",
        lambda it: it.nodes.drift_score.max(),
    ),
    "audit_cases": ("Cases in the last audit's sample.", lambda it: it.audit.cases),
    "audit_confounded_parameters": (
        "Parameters that the cases cannot tell apart.",
        lambda it: it.audit.confounded,
    ),
    "held_cases": ("Open cases that are waiting for more pieces.", lambda it: it.status.held),
    "lag_events": ("Stored events not yet processed.", lambda it: it.lag),
    "unsaved_events": (
        "Events processed since the last stored snapshot.",
        lambda it: it.monitor.unsaved_events,
    ),
    "snapshot_timestamp_seconds": (
        "When the last stored snapshot was taken. 0 before the first.",
        lambda it: it.monitor.snapshot_time or 0,
    ),
}

_NODE = ("node",)
_PARAMETER = ("node", "given", "state")
_TARGET = ("target",)
_FORECAST = ("target", "forecaster", "span")
# A name that ends in _total is a counter.
_LABELLED: dict[str, tuple[str, tuple[str, ...], Callable[[_Reading], _Series]]] = {
    "sigma_percentile": (
        "Percentiles of σ.",
        ("percentile",),
        lambda it: _by_percentile(PERCENTILES, it.whole.percentiles),
    ),
    "audit_sigma_ratio": (
        "Percentiles of the audited σ over the running σ. NaN before the first audit.",
        ("percentile",),
        lambda it: _by_percentile(AUDIT_PERCENTILES, it.audit.ratios),
    ),
    "cases_total": ("Events by outcome.", ("outcome",), _outcomes),
    "rejections_total": (
        "Rejected events by reason.",
        ("reason",),
        lambda it: _by_label(dict.fromkeys(REASONS, 0) | it.counts.reasons),
    ),
    "expired_cases_total": (
        "Open cases that were learned as they stood.",
        (),
        lambda it: [((), it.counts.expired)],
    ),
    "notice": (
        "1 while the cases show something that their owner should know.",
        ("kind",),
        lambda it: _by_label(
            dict.fromkeys(KINDS, 0) | {notice.kind: 1 for notice in it.status.notices}
        ),
    ),
    "diagnosis_labelled_cases": (
        "Cases that brought the target's label.",
        _TARGET,
        _of_targets("labelled"),
    ),
    "diagnosis_scored_cases": (
        "Cases whose diagnosis was scored, by weight.",
        _TARGET,
        _of_targets("cases"),
    ),
    "diagnosis_accuracy": (
        "Share of the diagnoses that named the label.",
        _FORECAST,
        _of_forecasters("accuracy"),
    ),
    "diagnosis_top3": (
        "Share that had the label among their first three.",
        _FORECAST,
        _of_forecasters("top3"),
    ),
    "diagnosis_log_loss": ("Mean of -ln P(label) in nats.", _FORECAST, _of_forecasters("log_loss")),
    "diagnosis_brier": ("Mean Brier score of the diagnoses.", _FORECAST, _of_forecasters("brier")),
    "diagnosis_calibration_error": (
        "Mean gap between how sure the diagnoses were and how often they were right.",
        _FORECAST,
        _of_forecasters("calibration_error", spans=("all",)),
    ),
    "diagnosis_verdict": (
        "1 for the verdict on the recent diagnoses.",
        ("target", "verdict"),
        _verdicts,
    ),
    "wrong_family_stated_cases": (
        "The cases that a wrong family's typical row is stated to be worth.",
        _NODE,
        lambda it: [((family.node,), family.stated) for family in it.wrong],
    ),
    "wrong_family_worth_cases": (
        "The cases that it turns out to be worth.",
        _NODE,
        lambda it: [((family.node,), family.worth) for family in it.wrong],
    ),
    "fleet_members": (
        "The members of a fleet.",
        (),
        lambda it: [((), it.status.members)] * bool(it.monitor.spec.prior.fleet),
    ),
    "member_difference": (
        "For the members that differ most from their fleet: by how many σs, and in which node.",
        ("member", "node"),
        lambda it: [
            ((member.name, member.node), member.difference) for member in it.status.standings
        ],
    ),
    "row_updates_total": (
        "Row updates by step.",
        ("step",),
        lambda it: _by_label(it.status.updates._asdict()),
    ),
    "node_sigma": (
        "Mean σ of a node's free parameters.",
        _NODE,
        lambda it: it.by_node(it.nodes.sigma),
    ),
    "node_prior_distance": (
        "The largest total variation between one of a node's rows and its prior.",
        _NODE,
        lambda it: it.by_node(it.nodes.distance),
    ),
    "node_drifting": (
        "1 from a drift alarm until the cases fit again.",
        _NODE,
        lambda it: it.by_node(it.nodes.drifting),
    ),
    "node_drift_alarms_total": (
        "How often a node has begun to drift.",
        _NODE,
        lambda it: it.by_node([it.status.alarm_counts.get(name, 0) for name in it.names]),
    ),
    "parameter_mean": (
        "The mean of a watched parameter.",
        _PARAMETER,
        lambda it: it.watched(it.status.mean),
    ),
    "parameter_sigma": (
        "The σ of a watched parameter.",
        _PARAMETER,
        lambda it: it.watched(it.status.sigma),
    ),
}


class _Scrape(Collector):
    def __init__(self, readings: list[_Reading], worker: WorkerFigures) -> None:
        self._readings = {it.monitor.spec.name: it for it in readings}
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        ready, stalled, unknown, sources = self._worker
        yield from source_metrics(sources)
        yield GaugeMetricFamily(
            "beliefstream_ready", "1 once the worker's models are recovered.", ready
        )
        yield GaugeMetricFamily(
            "beliefstream_stalled_seconds", "How long there has been work but no progress.", stalled
        )
        yield CounterMetricFamily(
            "beliefstream_unknown_model_events", "Kafka events whose key is no model.", unknown
        )

        for name, (text, read) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"beliefstream_{name}", text, labels=["model"])
            for model, reading in self._readings.items():
                gauge.add_metric([model], float(read(reading)))
            yield gauge
        for name, (text, labels, read_series) in _LABELLED.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"beliefstream_{name}", text, labels=["model", *labels])
            for model, reading in self._readings.items():
                for values, value in read_series(reading):
                    family.add_metric([model, *values], value)
            yield family

        text = "Events by the time from their arrival to their outcome."
        histogram = HistogramMetricFamily("beliefstream_latency_seconds", text, labels=["model"])
        bounds = [*map(str, LATENCY_BUCKETS), "+Inf"]
        for model, reading in self._readings.items():
            latency = reading.monitor.latency
            histogram.add_metric(
                [model], list(zip(bounds, accumulate(latency.counts), strict=True)), latency.total
            )
        yield histogram


def exposition(monitors: Sequence[Monitor], lag: Mapping[str, int], worker: WorkerFigures) -> bytes:
    """The answer to a scrape. It is built afresh, so a model's series come and go with the model."""
    registry = CollectorRegistry()
    registry.register(_Scrape([_Reading(it, lag.get(it.spec.name, 0)) for it in monitors], worker))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
