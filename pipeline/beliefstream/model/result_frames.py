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
    """Make a pandas or polars frame of the columns.

    `cases` is the caller's input, which decides the library if `library` is True. Give `nodes`, the
    names of the network's nodes, if the frame has a row for each case. A pandas frame then takes
    the index of `cases`.
    """
    origin = {kind.__module__.partition(".")[0] for kind in type(cases).__mro__}
    default = "polars" if "polars" in origin else "pandas"
    name = default if library is True else library
    if name not in ("pandas", "polars"):
        raise BeliefstreamError(
            f"{quoted(library)} is no kind of frame. Give True, 'pandas' or 'polars'"
        )
    with needing(name):
        frame = import_module(name).DataFrame(dict(columns))
    if nodes and name == "pandas" and "pandas" in origin:
        # A Series is either a column of cases, or one row of a frame, whose label is its name.
        is_row = cases.ndim == 1 and len(frame) == 1 and (len(cases) > 1 or cases.index[0] in nodes)
        if is_row:
            frame.index = [0 if cases.name is None else cases.name]
        else:
            frame.index = cases.index
    return frame


def posterior_columns(node: Node, posteriors: Floats, suffix: str = "") -> dict[str, Any]:
    """Return a column for each state of a node, named as the `predict` command names them."""
    return {
        f"{node.name}={state}{suffix}": column
        for state, column in zip(node.states, posteriors.T, strict=True)
    }


def parameters_frame(network: Network, library: Library) -> Any:
    """Make a frame with a row for each parameter, in which `given` is written as text."""
    listed = list(parameters(network))
    columns: dict[str, Any] = dict.fromkeys(Parameter._fields, ())
    if listed:
        columns = {field: [getattr(row, field) for row in listed] for field in Parameter._fields}
    columns["given"] = [
        ", ".join(f"{parent}={state}" for parent, state in row.given.items()) for row in listed
    ]
    return frame_of(columns, library)


def evaluation_frame(figures: Mapping[str, Any], library: Library, cases: Any) -> Any:
    """Make a frame with a row for each measure. In pandas, the measures are its index."""
    intervals = [figures["intervals"].get(measure) or (None, None) for measure in _MEASURES]
    columns = {"measure": list(_MEASURES), "model": [figures[measure] for measure in _MEASURES]}
    columns |= {"low": [low for low, _ in intervals], "high": [high for _, high in intervals]}
    columns |= {
        forecaster: [figures[forecaster][measure] for measure in _MEASURES]
        for forecaster in ("calibrated", "prior", "base_rate")
    }
    frame = frame_of(columns, library, cases)
    return frame.set_index("measure") if hasattr(frame, "set_index") else frame
