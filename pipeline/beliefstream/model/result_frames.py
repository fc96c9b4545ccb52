"""Results as pandas or polars frames. Reading frames is in io/logs/frames.py."""

from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any, Literal

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.extras import needing
from beliefstream.model.parameters import Parameter, parameters
from beliefstream.network.model import Floats, Network, Node

#: True asks for the library that the cases came in, and else for pandas.
Library = Literal[True, "pandas", "polars"]

_MEASURES = ("accuracy", "top3", "log_loss", "brier", "auc", "confidence", "calibration_error")


def frame_of(
    columns: Mapping[str, Any], library: Library, cases: Any = None, nodes: Collection[str] = ()
) -> Any:
    """With the `nodes` of the cases, there is a row for each case, and a pandas frame takes their index."""
    origin = {kind.__module__.partition(".")[0] for kind in type(cases).__mro__}
    name = ("polars" if "polars" in origin else "pandas") if library is True else library
    if name not in ("pandas", "polars"):
        raise BeliefstreamError(
            f"{quoted(library)} is no kind of frame. Give True, 'pandas' or 'polars'"
        )
    with needing(name):
        frame = import_module(name).DataFrame(dict(columns))
    if nodes and name == "pandas" and "pandas" in origin:
        # A Series is a column of cases, or else one row that has its label for a name.
        is_row = cases.ndim == 1 and len(frame) == 1 and (len(cases) > 1 or cases.index[0] in nodes)
        frame.index = [0 if cases.name is None else cases.name] if is_row else cases.index
    return frame


def posterior_columns(node: Node, posteriors: Floats, suffix: str = "") -> dict[str, Any]:
    """Named as the `predict` command names them."""
    return {
        f"{node.name}={state}{suffix}": column
        for state, column in zip(node.states, posteriors.T, strict=True)
    }


def parameters_frame(network: Network, library: Library) -> Any:
    columns = dict(
        zip(Parameter._fields, map(list, zip(*parameters(network), strict=True)), strict=False)
    )
    given = [
        ", ".join(f"{parent}={state}" for parent, state in it.items())
        for it in columns.get("given", ())
    ]
    return frame_of(dict.fromkeys(Parameter._fields, ()) | columns | {"given": given}, library)


def evaluation_frame(figures: Mapping[str, Any], library: Library, cases: Any) -> Any:
    """A row for each measure. pandas has the measures as its index."""
    ends = [figures["intervals"].get(measure) or (None, None) for measure in _MEASURES]
    columns = {"measure": list(_MEASURES), "model": [figures[measure] for measure in _MEASURES]}
    columns |= {"low": [low for low, _ in ends], "high": [high for _, high in ends]}
    columns |= {
        it: [figures[it][measure] for measure in _MEASURES]
        for it in ("calibrated", "prior", "base_rate")
    }
    frame = frame_of(columns, library, cases)
    return frame.set_index("measure") if hasattr(frame, "set_index") else frame
