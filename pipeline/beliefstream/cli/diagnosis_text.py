"""Explanations and traces as text."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any

from beliefstream.cli.output import describe_given, print_table, say
from beliefstream.diagnosis.conflict import Contradiction
from beliefstream.diagnosis.explanation import Explanation
from beliefstream.diagnosis.information import NextTest
from beliefstream.diagnosis.tracing import FamilyTrace, Trace

_SYMBOLS = {"pi": "π", "lambda": "λ"}
_LEAK = "(leak)"
_CONFIGURATIONS_SHOWN = 12
# Gaps below this differ from one processor to the next, so they are not printed.
_AGREEMENT = 1e-9


def print_explanation(result: Explanation, evidence: Mapping[str, Any], top: int) -> None:
    """Print a case's diagnosis, the reasons for it, and the `top` tests to do next."""
    if result["contradiction"]:
        return _print_contradiction(result["contradiction"], evidence)
    rows = [
        (state, _small(probability), _small(result["sigma"][state]))
        for state, probability in result["posterior"].items()
    ]
    print_table((result["target"], "posterior", "σ"), rows, numbers=2)
    leading = f"{result['target']}={result['leading_state']}"
    _print_contributions(result, leading)
    _print_weights(result, leading)
    _print_causes(result)
    _print_conflict(result)
    _print_next_tests(result, top)


def _print_contributions(result: Explanation, leading: str) -> None:
    rows = [
        (
            parameter["node"],
            _row(parameter["given"], parameter["leak"]),
            parameter["state"],
            *_figures(parameter["mean"], parameter["sigma"]),
            f"{parameter['share']:.0%}",
        )
        for parameter in result["contributions"]
    ]
    header = ("node", "given", "state", "mean", "σ", "share")
    _section(f"Parameters behind the σ of {leading}", header, rows, numbers=3)


def _print_weights(result: Explanation, leading: str) -> None:
    rows = [
        (
            _finding(weight["node"], weight["finding"]),
            _nats(weight["nats"], weight["kind"]),
            _nats(weight["nats_alone"], weight["kind_alone"]),
        )
        for weight in result["weights"]
    ]
    header = ("finding", "given the rest", "alone")
    _section(f"Weight of evidence for {leading}, in nats", header, rows, numbers=2)


def _print_causes(result: Explanation) -> None:
    rows = []
    for gate in result["gates"]:
        labels = (f"{gate['node']}={gate['grade']}", _small(gate["probability"]))
        for cause in gate["causes"]:
            rows.append((*labels, cause["cause"] or _LEAK, _small(cause["probability"])))
            labels = ("", "")  # only a gate's first row names it
    header = ("gate", "posterior", "cause", "produced it")
    _section("Causes of the gates that are present", header, rows, numbers=1)


def _print_conflict(result: Explanation) -> None:
    conflict = result["conflict"]
    if len(result["weights"]) > 1 and conflict is not None:
        verdict = "are rarer together than apart" if round(conflict, 2) > 0 else "do not conflict"
        say()
        say(f"Conflict {_nats(conflict)} nats: the findings {verdict}")


def _print_next_tests(result: Explanation, top: int) -> None:
    unknown = f"{result['entropy_bits']:.3f} bits"
    rankings = {
        f"Next tests, for the {unknown} that are unknown": result["next_tests"],
        "Next tests, by bits per cost": result["next_tests_by_cost"],
    }
    for title, tests in rankings.items():
        useful = [_test(test) for test in tests if test["bits"] > 0]
        _section(title, ("node", "bits", "cost", "bits per cost"), useful[:top], numbers=3)
    if not any(test["bits"] > 0 for test in result["next_tests"]):
        say()
        say(f"No further test tells anything about {result['target']}")


def print_trace(result: Trace, states: Mapping[str, Sequence[str]]) -> None:
    """Print each family's messages and updates, and whether the compiled engine agrees."""
    say(f"log-likelihood {result['log_likelihood']:.6f}")
    cuts = ", ".join(f"{parent} → {child}" for parent, child in result["cut_links"])
    say(f"loops are cut at {cuts}" if cuts else "no loop needs conditioning")
    for family in result["families"]:
        _print_family(family, states, result["rule"])
    say()
    if result["engine_difference"] <= _AGREEMENT:
        say(f"The compiled engine agrees on every posterior and Δ to {_AGREEMENT:.0e}")
    else:
        say(f"The compiled engine differs on a posterior or Δ by {result['engine_difference']:.2g}")


def _print_contradiction(found: Contradiction, evidence: Mapping[str, Any]) -> None:
    if len(found["nodes"]) > 1:
        cause = "These findings contradict each other, and without any one of them the rest do not"
    else:
        cause = "The network rules out this finding"
    say(f"The case is impossible. {cause}:")
    for name in found["nodes"]:
        say(f"  {_finding(name, evidence.get(name))}")
    say("Correct a finding, or give the zeros that rule it out a small probability")


def _print_family(family: FamilyTrace, states: Mapping[str, Sequence[str]], rule: str) -> None:
    kind = f"{family['gate'].upper()} gate" if family["gate"] else "table"
    conditions = (
        f", conditioned on {', '.join(family['conditioned_on'])}"
        if family["conditioned_on"]
        else ""
    )
    lines = [line for message in family["messages"] for line in _message_lines(message, states)]
    posterior = _by_state(list(family["posterior"]), list(family["posterior"].values()))
    lines.append(("posterior", "15", "-", posterior))  # equation 15 of the paper
    _section(
        f"== {family['node']}: {kind}{conditions}",
        ("message", "eq.", "given", "values"),
        lines,
        numbers=0,
    )

    steps = [
        (
            _row(parameter["given"], leak=bool(family["gate"]) and not parameter["given"]),
            parameter["state"],
            str(parameter["equation"]),
            *_figures(parameter["mean"], parameter["sigma"]),
            *(
                f"{value:+.4g}" if value else "0"
                for value in (parameter["b"], parameter["delta"], parameter["moved"])
            ),
        )
        for parameter in family["parameters"]
        if parameter["delta"] or parameter["moved"]
    ]
    if steps:
        say()
        print_table(
            ("given", "state", "eq.", "mean", "σ", "b", "Δ = σ²b", f"moved by {rule}"),
            steps,
            numbers=6,
        )
    unmoved = len(family["parameters"]) - len(steps)
    if unmoved:
        say(f"free parameters that do not move: {unmoved} of {len(family['parameters'])}")


def _message_lines(
    message: dict[str, Any], states: Mapping[str, Sequence[str]]
) -> Iterator[tuple[str, ...]]:
    source = _LEAK if message["leak"] else message["source"]
    name = _SYMBOLS.get(message["symbol"], message["symbol"])
    if source is not None:
        name += f" from {source}" if message["symbol"] in _SYMBOLS else f" of {source}"
    labels = (name, str(message["equation"]))
    configurations = product(*(states[node] for node in message["conditioned_on"]))
    for configuration, values in islice(
        zip(configurations, message["values"], strict=True), _CONFIGURATIONS_SHOWN
    ):
        given = describe_given(dict(zip(message["conditioned_on"], configuration, strict=True)))
        yield (*labels, given, _by_state(states[message["over"]], values))
        labels = ("", "")
    more = len(message["values"]) - _CONFIGURATIONS_SHOWN
    if more > 0:
        yield (*labels, f"and {more:,} more in --json", "")


def _section(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], numbers: int
) -> None:
    """Print a table under a title, unless it has no rows."""
    if rows:
        say()
        say(title)
        print_table(header, rows, numbers)


def _row(given: dict[str, str], leak: bool) -> str:
    return _LEAK if leak else describe_given(given)


def _by_state(states: Sequence[str], values: Sequence[float]) -> str:
    return "  ".join(f"{state} {value:.4g}" for state, value in zip(states, values, strict=True))


def _finding(node: str, finding: Any) -> str:
    if finding is None:
        return f"{node} left blank"
    if isinstance(finding, Mapping):
        return f"{node}=({', '.join(f'{state}: {weight:g}' for state, weight in finding.items())})"
    if isinstance(finding, list):
        return f"{node}=({' or '.join(map(str, finding))})"
    return f"{node}={finding}"


def _test(test: NextTest) -> tuple[str, ...]:
    price = (
        ("-", "-")
        if test["cost"] is None
        else (f"{test['cost']:g}", f"{test['bits_per_cost']:.3g}")
    )
    return (test["node"], _small(test["bits"]), *price)


def _figures(mean: float, sigma: float) -> tuple[str, str]:
    return f"{mean:.4g}", f"{sigma:.3g}"


def _nats(value: float | None, kind: str = "finite") -> str:
    return kind if value is None else f"{value:+z.2f}"


def _small(value: float) -> str:
    return f"{value:.1e}" if 0 < value < 1e-3 else f"{value:.3f}"
