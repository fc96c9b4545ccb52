"""Drafts a naive Bayes network from the columns of a log: `draft`, and the core of `init`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from beliefstream.cases.events import CaseEvent
from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.drafting.choices import LEAST_GAIN, Treatment
from beliefstream.drafting.choosing import Choice, choose
from beliefstream.drafting.naive import NaiveBayesSpec, network_of, only_nodes
from beliefstream.drafting.sample import Sample
from beliefstream.drafting.suggesting import Arc, Search
from beliefstream.drafting.variables import TOO_FEW_VALUES, ColumnSurvey, Variable, warn_of_left_out
from beliefstream.io.logs.cells import cell_of
from beliefstream.io.logs.details import role_of
from beliefstream.io.logs.in_memory import cases_to_learn, require_many
from beliefstream.network.findings import TABLE_ROW_KEY
from beliefstream.network.model import Network

_MOST_CASES_TRIED = 5000
_FEWEST_CASES_TRIED = 200
# Cases times parameters, which keeps a trial to a second or so.
_MOST_WORK = 50_000_000
_CASES_READ_AT_ONCE = 2000
# A frame's reader needs these columns for itself.
_ROLES_IN_FRAMES = ("repeats", "partial", "learn")


class Draft(NamedTuple):
    """A drafted network, with what was decided on the way to it."""

    #: The content of the network's file.
    document: dict[str, Any]
    #: How blanks are treated, and why.
    blanks: Choice
    #: The columns with one value, whose blank is the other state.
    ticks: list[str]
    #: For each column that is no node, the reason.
    left_out: dict[str, str]
    arcs: list[Arc]

    @property
    def is_plain(self) -> bool:
        """Whether it is a naive Bayes network in which no blank says anything."""
        return not self.arcs and not any("blank" in node for node in self.document["nodes"])


def draft(
    cases: Iterable[Evidence],
    target: str,
    *,
    bins: int = 4,
    blank: Treatment | str | None = None,
    arcs: int = 0,
    name: str = "cases",
) -> Network:
    """Draft a naive Bayes network from labelled cases, as `init` does. It has learned nothing yet.

    A column that makes no node is named in a warning.

    Parameters
    ----------
    cases
        An iterable of dicts, or a frame.
    target
        The column that holds the label.
    bins
        Into how many intervals a column of numbers is cut.
    blank
        How to treat blanks. By default, in the way that diagnoses these cases best.
    arcs
        The most arcs to add among the findings, as by `suggest`.
    name
        The network's name.

    Examples
    --------
    >>> import beliefstream
    >>> cases = [{"fault": "no", "noise": "low"}] * 9 + [{"fault": "yes", "noise": "high"}] * 3
    >>> network = beliefstream.draft(cases, "fault")
    >>> network["noise"].parents
    ('fault',)
    >>> learner = beliefstream.Learner(network)
    >>> summary = learner.learn_many(cases)
    >>> round(learner.predict_one({"noise": "high"})["fault"]["yes"], 2)
    0.87
    """
    if blank is not None and blank not in tuple(Treatment):
        known = [treatment.value for treatment in Treatment]
        raise BeliefstreamError(f"unknown blank {quoted(blank)}. {suggestion(blank, known)}")
    if not 2 <= bins <= 100:
        raise BeliefstreamError(f"bins is {quoted(bins)}. Give a number of intervals from 2 to 100")
    if arcs < 0:
        raise BeliefstreamError(f"arcs is {quoted(arcs)}. Give the most arcs to add, from 0")
    treatment = None if blank is None else Treatment(blank)
    result = drafted(
        _rows(cases, target),
        declared={},
        name=name,
        target=target,
        bins=bins,
        blank=treatment,
        arcs=arcs,
    )
    return network_of(result.document)


def drafted(
    cases: Iterable[CaseEvent],
    declared: Mapping[str, Sequence[str]],
    name: str,
    target: str,
    bins: int,
    blank: Treatment | None = None,
    arcs: int = 0,
) -> Draft:
    """Draft a network in one pass over the cases. The options are those of `draft`.

    `declared` has the states that the log's header gives. It is not looked at until the cases have
    been read, so their reader may fill it in.
    """
    survey = ColumnSurvey()
    sample = Sample(_MOST_CASES_TRIED)
    for case in cases:
        survey.add(case.evidence)
        sample.add(case)
    columns = survey.variables(target, declared, bins)
    variables = {
        column: variable for column, variable in columns.items() if isinstance(variable, Variable)
    }
    spec = NaiveBayesSpec(name, variables, keeps_ticks=blank != Treatment.UNKNOWN)

    sizes = [len(variable.states) for variable in variables.values()]
    parameter_count = sizes[0] * sum(sizes)
    tried = sample.shuffled()[: max(_MOST_WORK // parameter_count, _FEWEST_CASES_TRIED)]
    if blank != Treatment.UNKNOWN:
        spec = spec.tallied(tried)
    choice = Choice(blank, "as was asked") if blank else choose(spec, tried)
    spec = replace(spec, treatment=choice.treatment)
    nodes = spec.blanks()

    left_out = {
        column: reason if isinstance(reason, str) else TOO_FEW_VALUES
        for column, reason in columns.items()
        if column not in nodes
    }
    warn_of_left_out(left_out)
    ticks = [node for node in nodes if variables[node].only not in (None, variables[node].normal)]

    found = []
    if arcs:
        search = Search(network_of(spec.document()), only_nodes(tried, nodes))
        found = search.run(arcs, LEAST_GAIN).arcs
    spec = replace(spec, arcs=[(arc.parent, arc.child) for arc in found])
    return Draft(spec.document(), choice, ticks, left_out, found)


def naive_bayes(
    cases: Iterable[Mapping[str, Any]],
    declared: Mapping[str, Sequence[str]],
    name: str,
    target: str,
    bins: int,
) -> dict[str, Any]:
    """Return the content of the plainest network's file, in which blanks say nothing."""
    events = (CaseEvent(dict(case)) for case in cases)
    return drafted(events, declared, name, target, bins, Treatment.UNKNOWN).document


def _rows(cases: Any, target: str) -> Iterable[CaseEvent]:
    """Yield the cases of a frame or an iterable as events. A malformed one raises."""
    require_many(cases)
    header = [
        name
        for name in map(cell_of, _header(cases))
        if name == target or role_of(name) not in _ROLES_IN_FRAMES
    ]
    for batch in cases_to_learn(cases, dict.fromkeys(header, ()), _CASES_READ_AT_ONCE):
        for row, error in batch.errors.items():
            raise CaseError(f"case at index {batch.position[row]}: {error}", "malformed")
        for case in batch.events():
            if header:
                case.evidence[TABLE_ROW_KEY] = True
            yield case


def _header(frame: Any) -> Iterable[Any]:
    """Return the column names of a polars, Arrow, pandas or NumPy table, and else nothing."""
    if hasattr(type(frame), "collect_schema"):
        return list(frame.collect_schema())
    if hasattr(type(frame), "schema"):
        return list(frame.schema.names)
    field_names = getattr(getattr(frame, "dtype", None), "names", None)
    return list(getattr(frame, "columns", field_names or ()))
