"""A learner's state as HTML, for notebooks."""

from collections.abc import Iterable

from beliefstream.learning.engine import Engine
from beliefstream.model.parameters import largest_moves
from beliefstream.network.blanks import folded
from beliefstream.network.drawing import as_text

_MOVES_SHOWN = 8
# Without these CSS classes, a notebook would typeset whatever stands between two dollar signs in a
# name.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def html_of(engine: Engine) -> str:
    """Return a summary of the model, with a table of the parameters that have moved most."""
    start = engine.structure
    sigmas = engine.free_sigmas()
    facts = [
        f"nodes: {len(folded(start).nodes):,}",
        f"cases learned: {engine.learned:,}",
        f"rule: {engine.rule}",
    ]
    if start.window:
        facts.append(f"window: {start.window:g}")
    if len(sigmas):
        facts.append(f"mean σ: {sigmas.mean():.3g}")
    drifting = engine.drift.drifting()
    if drifting:
        facts.append(f"drifting: {', '.join(drifting)}")
    html = f"<p><b>Learner of {as_text(start.name)}</b> · {as_text(' · '.join(facts))}</p>"

    rows = [
        (
            new.node,
            ", ".join(f"{parent}={state}" for parent, state in new.given.items()),
            new.state,
            f"{old.mean:.3f} ± {old.sigma:.3f}",
            f"{new.mean:.3f} ± {new.sigma:.3f}",
        )
        for old, new in largest_moves(start, engine.network, _MOVES_SHOWN)
    ]
    if rows:
        header = _row(("moved most", "given", "state", "from", "to"), "th")
        body = "".join(_row(row, "td") for row in rows)
        html += f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
    return f'<div class="{_NO_MATHEMATICS}">{html}</div>'


def _row(cells: Iterable[str], tag: str) -> str:
    html = "".join(f'<{tag} style="text-align:left">{as_text(cell)}</{tag}>' for cell in cells)
    return f"<tr>{html}</tr>"
