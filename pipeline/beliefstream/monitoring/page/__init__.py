"""Builds the pages from the HTML, scripts and styles in this folder.

Each page is one file that loads nothing from elsewhere. The live page asks its service for data,
while a report carries its data within it.
"""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import orjson

from beliefstream.monitoring.evaluation_view import drawable
from beliefstream.monitoring.monitor import Monitor
from beliefstream.monitoring.view import PARAMETERS_SHOWN, model_view, node_views, target_view


class _PageFiles(NamedTuple):
    """The files of a page, in order."""

    html: str
    scripts: tuple[str, ...]
    styles: tuple[str, ...]
    licences: tuple[str, ...] = ()


_SHARED_SCRIPTS = ("core.js", "verdict.js", "evaluation.js")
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
_MODEL_PAGE = _PageFiles(
    html="index.html",
    scripts=(
        "vendor/uPlot.iife.min.js",
        "vendor/dagre.min.js",
        *_SHARED_SCRIPTS,
        "findings.js",
        *_PANELS,
        "app.js",
    ),
    styles=("vendor/uPlot.min.css", "page.css", "evaluation.css", "diagnose.css"),
    licences=("vendor/uPlot.LICENSE", "vendor/dagre.LICENSE"),
)
_EVALUATION_PAGE = _PageFiles(
    html="evaluation-report.html",
    scripts=(*_SHARED_SCRIPTS, "evaluation-report.js"),
    styles=("page.css", "evaluation.css"),
)
# In a larger model, the nodes share this many, which bounds the size of the report.
_PARAMETERS_IN_REPORT = 6000


@cache
def live_page() -> str:
    """The page that a service serves. It is the same for every model."""
    return _page(_MODEL_PAGE, data=None)


def report(monitor: Monitor) -> str:
    """The page for the model as it stands, after an audit of its recent cases."""
    monitor.run_audit()
    most_per_node = PARAMETERS_SHOWN
    if monitor.baseline.free.sum() > _PARAMETERS_IN_REPORT:
        even_share = _PARAMETERS_IN_REPORT // len(monitor.spec.unfolded_prior.nodes)
        most_per_node = min(even_share, PARAMETERS_SHOWN)
    names = [node.name for node in monitor.spec.prior.nodes]
    nodes = list(node_views(monitor, names, most_per_node))
    targets = [target_view(monitor, name) for name in monitor.status.scores]
    return _page(_MODEL_PAGE, {"view": model_view(monitor), "nodes": nodes, "targets": targets})


def evaluation_report(name: str, figures: dict[str, Any]) -> str:
    """A page for the figures that `evaluate` gives on the network of this name."""
    return _page(_EVALUATION_PAGE, {"name": name, "figures": drawable(figures)})


def _page(parts: _PageFiles, data: Any) -> str:
    script = ";\n".join(map(_read, parts.scripts))
    style = "\n".join(map(_read, parts.styles))
    # Only this script may run, so even text that escaped its quoting could do nothing.
    policy = (
        f"default-src 'none'; script-src {_policy_hash(script)}; style-src {_policy_hash(style)}; "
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
        f'{head}<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f"<style>{style}</style>{body}"
        f'<script type="application/json" id="report">{embedded}</script>\n'
        f"{licences}<script>{script}</script>{end}"
    )


def _read(name: str) -> str:
    return (files(__name__) / name).read_text(encoding="utf-8")


def _policy_hash(text: str) -> str:
    """The entry of a Content-Security-Policy that allows exactly this inline script or style."""
    digest = hashlib.sha256(text.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
