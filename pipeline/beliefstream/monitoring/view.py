"""What the page and the report show, as plain values for JSON."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from beliefstream.fitting.information import CONFOUNDED
from beliefstream.learning.rules.fading import windows
from beliefstream.model.parameters import CONTRADICTION, contradictions, prior_z
from beliefstream.monitoring.auditing import summarize
from beliefstream.monitoring.evaluation_view import drawable
from beliefstream.monitoring.headlines import full_figures
from beliefstream.monitoring.monitor import Monitor
from beliefstream.monitoring.trail import Point, point_of
from beliefstream.stream.status import Status

PARAMETERS_SHOWN = 240
_CONTRADICTIONS_SHOWN = 50
_CURVES = ("cases", "sigma_mean", "sigma_max", "log_loss", "prior_log_loss")


def model_view(monitor: Monitor) -> dict[str, Any]:
    status = monitor.status
    prior = monitor.spec.whole
    audit = monitor.audit
    figures = {
        name: values.tolist() for name, values in monitor.baseline.nodes(status)._asdict().items()
    }
    confounded = status.learnable & (audit.inflation >= CONFOUNDED if audit else False)
    figures["confounded"] = monitor.baseline.sum_by_node(confounded.astype(np.int64)).tolist()
    figures["window"] = windows(prior)
    worth = {family.node: family._asdict() for family in status.worth}
    families = [
        {
            "name": node.name,
            "states": node.states,
            "parents": node.parents,
            "gate": node.gate,
            "description": node.traits.description,
            "titles": node.traits.titles,
            "observable": node.traits.observable,
            "frozen": node.traits.frozen,
            "blank_state": node.traits.blank.state if node.traits.blank else None,
            "records": node.traits.records,
            "worth": worth.get(node.name),
            **{name: values[position] for name, values in figures.items()},
        }
        for position, node in enumerate(prior.nodes)
    ]
    contradicted = contradictions(prior, prior.with_parameters(status.mean, status.sigma))
    points = _points(monitor, status)
    return {
        "name": prior.name,
        "rule": monitor.spec.rule,
        "window": prior.window,
        "target_sigma": monitor.target_sigma,
        "parameters": int(status.learnable.sum()),
        "counts": status.tallies(),
        "reasons": status.counts.reasons,
        "convergence": monitor.baseline.convergence(status, monitor.target_sigma)._asdict(),
        "audit": summarize(audit, status)._asdict() if audit else None,
        "snapshot_time": monitor.snapshot_time,
        "nodes": [it for it in families if not it["records"]],
        "recorders": [it for it in families if it["records"]],
        "targets": monitor.spec.targets,
        "evaluation": [
            {"target": name} | it for name, it in monitor.headlines.of(status.scores).items()
        ],
        "curves": {name: [getattr(point, name) for point in points] for name in _CURVES},
        "notices": [notice._asdict() for notice in status.notices],
        "fleet": prior.fleet
        and asdict(prior.fleet)
        | {"members": status.members, "standings": list(map(asdict, status.standings))},
        "alarms": [asdict(alarm) for alarm in status.alarms],
        "contradicted_rows": len(contradicted),
        "contradictions": [it._asdict() for it in contradicted[:_CONTRADICTIONS_SHOWN]],
        "rejections": [it._asdict() for it in monitor.rejections],
    }


def target_view(monitor: Monitor, name: str) -> dict[str, Any]:
    return drawable(full_figures(name, monitor.status.scores[name]))


def node_view(monitor: Monitor, name: str, most: int = PARAMETERS_SHOWN) -> dict[str, Any]:
    """A node's rows, and under `recorded` those of its recorder."""
    return next(node_views(monitor, [name], most))


def node_views(monitor: Monitor, names: Iterable[str], most: int) -> Iterator[dict[str, Any]]:
    status = monitor.status
    points = _points(monitor, status)
    cases = [it.cases for it in points]
    columns = np.cumsum(monitor.baseline.free) - 1
    means = np.stack([it.mean for it in points])
    sigmas = np.stack([it.sigma for it in points])

    def curves(entry: int) -> dict[str, list[float]]:
        paths = {"means": means[:, columns[entry]], "sigmas": sigmas[:, columns[entry]]}
        return {key: path.astype(np.float64).round(5).tolist() for key, path in paths.items()}

    recorders = {it.traits.records: it.name for it in monitor.spec.prior.recorders}
    for name in names:
        recorded = (
            _family(monitor, status, curves, recorders[name], most) if name in recorders else None
        )
        yield _family(monitor, status, curves, name, most) | {"cases": cases, "recorded": recorded}


def _family(
    monitor: Monitor,
    status: Status,
    curves: Callable[[int], dict[str, list[float]]],
    name: str,
    most: int,
) -> dict[str, Any]:
    """The free parameters, row by row. Of more than about `most`, the rows that moved most."""
    prior = monitor.spec.whole
    baseline = monitor.baseline
    audit = monitor.audit
    node = prior[name]
    start = int(baseline.node_starts[prior.index[name]])
    mean, sigma = (
        it[start : start + node.mean.size].reshape(node.mean.shape)
        for it in (status.mean, status.sigma)
    )
    z = prior_z(node.mean, node.sigma, mean, sigma)
    free = node.sigma > 0
    ranked = [row for row in np.argsort(-z.max(axis=1), kind="stable").tolist() if free[row].any()]
    shown = set(ranked[: max(most // max(len(node.states) - 1, 1), 1)])

    def parameter(row: int, state: int) -> dict[str, Any]:
        entry = start + row * len(node.states) + state
        inflation = float(audit.inflation[entry]) if audit else None
        is_confounded = audit is not None and audit.inflation[entry] >= CONFOUNDED
        return {
            "state": node.states[state],
            "prior_mean": float(node.mean[row, state]),
            "prior_sigma": float(node.sigma[row, state]),
            "mean": float(mean[row, state]),
            "sigma": float(sigma[row, state]),
            "z": float(z[row, state]),
            "inflation": inflation,
            "confounded_with": prior.locate(int(audit.partner[entry]))[0].name
            if audit and is_confounded
            else None,
            **curves(entry),
        }

    rows = [
        {
            "given": list(given.items()),
            "contradicted": bool(z[row].max() >= CONTRADICTION),
            "reference": {
                "state": node.states[node.reference[row]],
                "mean": float(mean[row, node.reference[row]]),
            },
            "parameters": [parameter(row, state) for state in np.flatnonzero(free[row]).tolist()],
        }
        for row, given in enumerate(prior.conditions(node))
        if row in shown
    ]
    return {"name": name, "rows": rows, "rows_left_out": len(ranked) - len(rows)}


def _points(monitor: Monitor, status: Status) -> list[Point]:
    """The trail, up to the very latest batch."""
    return [
        *(point for point in monitor.trail.points if point.cases < status.counts.learned),
        point_of(status),
    ]
