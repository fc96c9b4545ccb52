"""What the page and the report show, as plain values for JSON."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from beliefstream.fitting.information import CONFOUNDED
from beliefstream.learning.rules.fading import windows
from beliefstream.model.parameters import CONTRADICTION, contradictions, prior_z
from beliefstream.monitoring.auditing import SampleAudit, summarize
from beliefstream.monitoring.evaluation_view import drawable
from beliefstream.monitoring.headlines import full_figures
from beliefstream.monitoring.monitor import Monitor
from beliefstream.stream.status import Status

PARAMETERS_SHOWN = 240
_CONTRADICTIONS_SHOWN = 50
_CURVES = ("cases", "sigma_mean", "sigma_max", "log_loss", "prior_log_loss")


def model_view(monitor: Monitor) -> dict[str, Any]:
    """All that the page shows of a model, except for the details of one node or target."""
    # Each is read once, as another thread may replace it.
    status = monitor.status
    audit = monitor.audit
    prior = monitor.spec.unfolded_prior
    nodes = _node_summaries(monitor, status, audit)
    contradicted = contradictions(prior, prior.with_parameters(status.mean, status.sigma))
    points = monitor.trail.up_to(status)
    headlines = monitor.headlines.of(status.scores)
    fleet = None
    if prior.fleet:
        standings = [asdict(standing) for standing in status.standings]
        fleet = asdict(prior.fleet) | {"members": status.members, "standings": standings}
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
        "nodes": [node for node in nodes if not node["records"]],
        "recorders": [node for node in nodes if node["records"]],
        "targets": monitor.spec.targets,
        "evaluation": [{"target": name} | headline for name, headline in headlines.items()],
        "curves": {name: [getattr(point, name) for point in points] for name in _CURVES},
        "notices": [notice._asdict() for notice in status.notices],
        "fleet": fleet,
        "alarms": [asdict(alarm) for alarm in status.alarms],
        "contradicted_rows": len(contradicted),
        "contradictions": [row._asdict() for row in contradicted[:_CONTRADICTIONS_SHOWN]],
        "rejections": [rejection._asdict() for rejection in monitor.rejections],
    }


def _node_summaries(
    monitor: Monitor, status: Status, audit: SampleAudit | None
) -> list[dict[str, Any]]:
    """The structure and the figures of each node, recorders included."""
    prior = monitor.spec.unfolded_prior
    baseline = monitor.baseline
    figures = {name: values.tolist() for name, values in baseline.nodes(status)._asdict().items()}
    confounded = status.learnable & (audit.inflation >= CONFOUNDED if audit else False)
    figures["confounded"] = baseline.sum_by_node(confounded.astype(np.int64)).tolist()
    figures["window"] = windows(prior)
    worth = {family.node: family._asdict() for family in status.worth}
    return [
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


def target_view(monitor: Monitor, name: str) -> dict[str, Any]:
    """The full figures on one target's diagnoses."""
    return drawable(full_figures(name, monitor.status.scores[name]))


def node_view(monitor: Monitor, name: str, most: int = PARAMETERS_SHOWN) -> dict[str, Any]:
    """A node's rows, with about `most` parameters at most. Its recorder's are under `recorded`."""
    return next(node_views(monitor, [name], most))


def node_views(monitor: Monitor, names: Iterable[str], most: int) -> Iterator[dict[str, Any]]:
    """The `node_view` of each of several nodes, which share the work on the trail."""
    status = monitor.status
    points = monitor.trail.up_to(status)
    cases = [point.cases for point in points]
    means = np.stack([point.mean for point in points])
    sigmas = np.stack([point.sigma for point in points])
    # The trail has a column only for each free parameter.
    column_of_entry = np.cumsum(monitor.baseline.free) - 1

    def curves(entry: int) -> dict[str, list[float]]:
        column = column_of_entry[entry]
        paths = {"means": means[:, column], "sigmas": sigmas[:, column]}
        return {key: path.astype(np.float64).round(5).tolist() for key, path in paths.items()}

    recorder_of = {node.traits.records: node.name for node in monitor.spec.prior.recorders}
    for name in names:
        recorded = None
        if name in recorder_of:
            recorded = _rows_view(monitor, status, curves, recorder_of[name], most)
        view = _rows_view(monitor, status, curves, name, most)
        yield view | {"cases": cases, "recorded": recorded}


def _rows_view(
    monitor: Monitor,
    status: Status,
    curves: Callable[[int], dict[str, list[float]]],
    name: str,
    most: int,
) -> dict[str, Any]:
    """A node's free parameters, row by row.

    If it has more than about `most`, only the rows that moved furthest from the prior are given.
    `curves` gives a parameter's past, by its position in the flat arrays.
    """
    prior = monitor.spec.unfolded_prior
    audit = monitor.audit
    node = prior[name]
    start = int(monitor.baseline.node_starts[prior.index[name]])
    entries = slice(start, start + node.mean.size)
    mean = status.mean[entries].reshape(node.mean.shape)
    sigma = status.sigma[entries].reshape(node.mean.shape)
    z = prior_z(node.mean, node.sigma, mean, sigma)
    free = node.sigma > 0

    furthest_first = np.argsort(-z.max(axis=1), kind="stable").tolist()
    free_rows = [row for row in furthest_first if free[row].any()]
    parameters_per_row = max(len(node.states) - 1, 1)
    most_rows = max(most // parameters_per_row, 1)
    shown = set(free_rows[:most_rows])

    def parameter(row: int, state: int) -> dict[str, Any]:
        entry = start + row * len(node.states) + state
        confounded_with = None
        if audit and audit.inflation[entry] >= CONFOUNDED:
            partner_node = prior.locate(int(audit.partner[entry]))[0]
            confounded_with = partner_node.name
        return {
            "state": node.states[state],
            "prior_mean": float(node.mean[row, state]),
            "prior_sigma": float(node.sigma[row, state]),
            "mean": float(mean[row, state]),
            "sigma": float(sigma[row, state]),
            "z": float(z[row, state]),
            "inflation": float(audit.inflation[entry]) if audit else None,
            "confounded_with": confounded_with,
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
    return {"name": name, "rows": rows, "rows_left_out": len(free_rows) - len(rows)}
