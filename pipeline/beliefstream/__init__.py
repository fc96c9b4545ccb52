"""Keeps an expert's Bayesian network learning from a stream of diagnostic cases."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    CaseError,
    ImpossibleCaseError,
    MemoryLimitError,
    NetworkError,
)
from beliefstream.network import converters as _converters

if TYPE_CHECKING:
    from beliefstream.common.extras import MissingExtraError
    from beliefstream.diagnosis.explanation import explain
    from beliefstream.diagnosis.tracing import trace
    from beliefstream.drafting.starter import draft
    from beliefstream.drafting.suggesting import suggest
    from beliefstream.fitting.calls import audit, fit
    from beliefstream.model.evaluating import evaluate, predict
    from beliefstream.model.learner import Learner
    from beliefstream.model.loading import load
    from beliefstream.model.parameters import parameters
    from beliefstream.model.pooling import pool, revise
    from beliefstream.network.model import Network
    from beliefstream.network.sampling import simulate

__version__ = "0.1.0"
__all__ = [
    "BeliefstreamError",
    "BeliefstreamWarning",
    "CaseError",
    "ImpossibleCaseError",
    "Learner",
    "MemoryLimitError",
    "MissingExtraError",
    "Network",
    "NetworkError",
    "audit",
    "draft",
    "evaluate",
    "explain",
    "fit",
    "load",
    "parameters",
    "pool",
    "predict",
    "revise",
    "simulate",
    "suggest",
    "trace",
]

# Imported on first use, so that `beliefstream --help` does not wait for Numba.
_HOMES = {
    "Learner": "model.learner",
    "MissingExtraError": "common.extras",
    "Network": "network.model",
    "audit": "fitting.calls",
    "draft": "drafting.starter",
    "evaluate": "model.evaluating",
    "explain": "diagnosis.explanation",
    "fit": "fitting.calls",
    "load": "model.loading",
    "parameters": "model.parameters",
    "pool": "model.pooling",
    "predict": "model.evaluating",
    "revise": "model.pooling",
    "simulate": "network.sampling",
    "suggest": "drafting.suggesting",
    "trace": "diagnosis.tracing",
}

_converters.register(
    from_dict="beliefstream.model.dicts:network_from_dict",
    to_dict="beliefstream.model.dicts:network_to_dict",
    to_frame="beliefstream.model.result_frames:parameters_frame",
    to_svg="beliefstream.network.drawing:svg_of",
)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
