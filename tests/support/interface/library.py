"""The names in `beliefstream.__all__`, the objects that they give, and the integrations."""

import inspect
from contextlib import suppress
from pkgutil import resolve_name

import beliefstream
from tests.support.interface import CASE, IMPOSSIBLE_CASE, NETWORK, default_or_required, fields, surprising_cases

_ABSENT = object()
_INTEGRATIONS = [
    "pgmpy:from_pgmpy",
    "pgmpy:to_pgmpy",
    "pyagrum:from_pyagrum",
    "pyagrum:to_pyagrum",
    "river:NetworkClassifier",
    "river:NetworkClassifier.learn_one",
    "river:NetworkClassifier.predict_proba_one",
    "sklearn:NetworkClassifier",
    "sklearn:NetworkClassifier.fit",
    "sklearn:NetworkClassifier.partial_fit",
    "sklearn:NetworkClassifier.predict",
    "sklearn:NetworkClassifier.predict_proba",
]


def library(released=()):
    """`dir` does not show what `__getattr__` serves, so each member in the `released` listings is asked for too."""

    def known(name):
        return [member for listing in released for member in listing["members"].get(name, ())]

    network = beliefstream.load(NETWORK)
    return {
        "names": {name: _name(getattr(beliefstream, name)) for name in beliefstream.__all__},
        "members": {name: _members(it, known(name)) for name, it in _objects(network).items()},
        "fields": _fields(network),
    }


def integrations():
    return {name: _call(resolve_name(f"beliefstream.integrations.{name}")) for name in _INTEGRATIONS}


def _fields(network):
    learner = beliefstream.Learner(network)
    return {
        "explain": fields(*(beliefstream.explain(learner, case, "flu") for case in (CASE, IMPOSSIBLE_CASE))),
        "trace": fields(beliefstream.trace(network, CASE)),
        "evaluate": fields(beliefstream.evaluate(network, surprising_cases(), "flu", learn=True)),
        "audit": fields(beliefstream.audit(network, surprising_cases())),
    }


def _objects(network):
    learner = beliefstream.Learner(network)
    learner.drift.raise_alarm(0)
    prediction, error = learner.run([CASE, IMPOSSIBLE_CASE])
    suggestions = beliefstream.suggest(network, surprising_cases())
    return {
        "Learner": learner,
        "Learner.query()": learner.query(CASE),
        "Learner.run()[0]": prediction,
        "Learner.learn_many()": learner.learn_many([CASE]),
        "Learner.updates": learner.updates,
        "Learner.drift": learner.drift,
        "Learner.drift.alarms[0]": learner.drift.alarms[0],
        "Network": network,
        "Network[name]": network["fever"],
        "Network[name].traits": network["fever"].traits,
        "parameters()": next(iter(beliefstream.parameters(network))),
        "CaseError": error,
        "Learner.worth[0]": learner.worth[0],
        "fit()": beliefstream.fit(network, [CASE]),
        "predict()": beliefstream.predict(network, [CASE], ["flu"]),
        "revise()": beliefstream.revise(network, learner.network, network),
        "suggest()": suggestions,
        "suggest().arcs[0]": suggestions.arcs[0],
    }


def _name(value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"caught_as": [it.__name__ for it in value.__mro__ if issubclass(it, Exception)], **_call(value)}
    return _call(value)


def _members(instance, known):
    inherited = {*dir(tuple), *dir(Exception)} if isinstance(instance, tuple | Exception) else set()
    names = {name for name in dir(instance) if not name.startswith("_")} - inherited
    values = {name: getattr(instance, name, _ABSENT) for name in sorted({*names, *known})}
    listing = {name: _call(value) for name, value in values.items() if value is not _ABSENT}
    return listing | {name: {"position": at} for at, name in enumerate(getattr(instance, "_fields", ()))}


def _call(value):
    if callable(value):
        with suppress(ValueError):  # an error that keeps Exception's constructor has no signature
            parameters = inspect.signature(value).parameters.values()
            return {"arguments": {it.name: _argument(it, position) for position, it in enumerate(parameters)}}
    return {}


def _argument(parameter, position):
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return {"kind": parameter.kind.description}
    by_position = {} if parameter.kind == parameter.KEYWORD_ONLY else {"position": position}
    by_keyword = {} if parameter.kind == parameter.POSITIONAL_ONLY else {"keyword": True}
    return by_position | by_keyword | default_or_required(parameter.default, parameter.default is parameter.empty)
