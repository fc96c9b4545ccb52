"""The page, as one file that needs no network. Live, it asks its service; as a report, it carries its data."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import orjson

from beliefstream.monitoring.evaluation_view import drawable
from beliefstream.monitoring.monitor import Monitor
from beliefstream.monitoring.view import PARAMETERS_SHOWN, model_view, node_views, target_view


class _Parts(NamedTuple):
    """The files of a page, in order."""

    html: str
    scripts: tuple[str, ...]
    styles: tuple[str, ...]
    licences: tuple[str, ...] = ()


_SHARED = ("core.js", "verdict.js", "evaluation.js")
# Each adds to `Beliefstream.panels`.
_PANELS = (
    "summary.js",
    "fleet.js",
    "graph.js",
    "charts.js",
    "node.js",
    "lists.js",
    "targets.js",
    "diagnose.js",
)
_MODEL = _Parts(
    "index.html",
    (
        "vendor/uPlot.iife.min.js",
        "vendor/dagre.min.js",
        *_SHARED,
        "findings.js",
        *_PANELS,
        "app.js",
    ),
    ("vendor/uPlot.min.css", "page.css", "evaluation.css", "diagnose.css"),
    ("vendor/uPlot.LICENSE", "vendor/dagre.LICENSE"),
)
_EVALUATION = _Parts(
    "evaluation-report.html", (*_SHARED, "evaluation-report.js"), ("page.css", "evaluation.css")
)
_PARAMETERS_IN_REPORT = 6000


@cache
def live_page() -> str:
    return _page(_MODEL, None)


def report(monitor: Monitor) -> str:
    """The page for the model as it stands, after an audit of its recent cases."""
    monitor.run_audit()
    nodes = monitor.spec.prior.nodes
    fits = monitor.baseline.free.sum() <= _PARAMETERS_IN_REPORT
    most = (
        PARAMETERS_SHOWN
        if fits
        else min(_PARAMETERS_IN_REPORT // len(monitor.spec.whole.nodes), PARAMETERS_SHOWN)
    )
    details = list(node_views(monitor, (node.name for node in nodes), most))
    targets = [target_view(monitor, name) for name in monitor.status.scores]
    return _page(_MODEL, {"view": model_view(monitor), "nodes": details, "targets": targets})


def evaluation_report(name: str, figures: dict[str, Any]) -> str:
    """A page for the figures that `evaluate` gives on the network of this name."""
    return _page(_EVALUATION, {"name": name, "figures": drawable(figures)})


def _page(parts: _Parts, data: Any) -> str:
    script = ";\n".join(map(_read, parts.scripts))
    style = "\n".join(map(_read, parts.styles))
    # Only this script may run, so even text that escaped its quoting could do nothing.
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        "connect-src 'self'; img-src data:"
    )
    # With no `<` in it, users' text cannot end the element.
    embedded = orjson.dumps(data).decode().replace("<", "\\u003c")
    head, rest = _read(parts.html).split("<!-- head -->")
    body, end = rest.split("<!-- scripts -->")
    licences = "".join(
        f"<!-- The script bundles code under {name}:\n\n{_read(name)}-->\n"
        for name in parts.licences
    )
    return (
        f'{head}<meta http-equiv="Content-Security-Policy" content="{policy}">\n<style>{style}</style>{body}'
        f'<script type="application/json" id="report">{embedded}</script>\n'
        f"{licences}<script>{script}</script>{end}"
    )


def _read(name: str) -> str:
    return (files(__name__) / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
