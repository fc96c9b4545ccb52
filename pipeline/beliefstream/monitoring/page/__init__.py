"""The page, as one file that needs no network. Live, it asks its service; as a report, it carries its data."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any

import orjson

from beliefstream.monitoring.monitor import Monitor
from beliefstream.monitoring.view import PARAMETERS_SHOWN, model_view, node_view

# In order. Each script between core.js and app.js adds panels to `Beliefstream.panels`.
_SCRIPTS = (
    "vendor/uPlot.iife.min.js",
    "vendor/dagre.min.js",
    "core.js",
    "summary.js",
    "graph.js",
    "charts.js",
    "node.js",
    "lists.js",
    "explain.js",
    "app.js",
)
_STYLES = ("vendor/uPlot.min.css", "page.css")
_LICENCES = ("vendor/uPlot.LICENSE", "vendor/dagre.LICENSE")
_PARAMETERS_IN_REPORT = 6000


@cache
def live_page() -> str:
    return _page(None)


def report(monitor: Monitor) -> str:
    """The page for the model as it stands, after an audit of its recent cases."""
    monitor.run_audit()
    nodes = monitor.spec.prior.nodes
    fits = monitor.baseline.free.sum() <= _PARAMETERS_IN_REPORT
    most = PARAMETERS_SHOWN if fits else min(_PARAMETERS_IN_REPORT // len(nodes), PARAMETERS_SHOWN)
    return _page({"view": model_view(monitor), "nodes": [node_view(monitor, node.name, most) for node in nodes]})


def _page(data: Any) -> str:
    script, style = ";\n".join(map(_read, _SCRIPTS)), "\n".join(map(_read, _STYLES))
    # Only this script may run, so even text that escaped its quoting could do nothing.
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        "connect-src 'self'; img-src data:"
    )
    # With no `<` in it, users' text cannot end the element.
    embedded = orjson.dumps(data).decode().replace("<", "\\u003c")
    head, rest = _read("index.html").split("<!-- head -->")
    body, end = rest.split("<!-- scripts -->")
    licences = "\n".join(f"{name}\n{_read(name)}" for name in _LICENCES)
    return (
        f'{head}<meta http-equiv="Content-Security-Policy" content="{policy}">\n<style>{style}</style>{body}'
        f'<script type="application/json" id="report">{embedded}</script>\n'
        f"<!-- The script bundles uPlot and dagre, under these licences.\n\n{licences}-->\n"
        f"<script>{script}</script>{end}"
    )


def _read(name: str) -> str:
    return (files(__name__) / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
