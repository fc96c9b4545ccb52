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
    if result["contradiction"]:
        return _print_contradiction(result["contradiction"], evidence)
    leading = f"{result['target']}={result['leading_state']}"
    rows = [
        (state, _small(p), _small(result["sigma"][state]))
        for state, p in result["posterior"].items()
    ]
    print_table((result["target"], "posterior", "σ"), rows, numbers=2)

    parameters = [
        (
            it["node"],
            _row(it["given"], it["leak"]),
            it["state"],
            *_figures(it["mean"], it["sigma"]),
            f"{it['share']:.0%}",
        )
        for it in result["contributions"]
    ]
    header = ("node", "given", "state", "mean", "σ", "share")
    _section(f"Parameters behind the σ of {leading}", header, parameters, numbers=3)

    weights = [
        (
            _finding(it["node"], it["finding"]),
            _nats(it["nats"], it["kind"]),
            _nats(it["nats_alone"], it["kind_alone"]),
        )
        for it in result["weights"]
    ]
    _section(
        f"Weight of evidence for {leading}, in nats",
        ("finding", "given the rest", "alone"),
        weights,
        numbers=2,
    )

    causes = [
        (
            *(
                (f"{gate['node']}={gate['grade']}", _small(gate["probability"]))
                if at == 0
                else ("", "")
            ),
            it["cause"] or _LEAK,
            _small(it["probability"]),
        )
        for gate in result["gates"]
        for at, it in enumerate(gate["causes"])
    ]
    _section(
        "Causes of the gates that are present",
        ("gate", "posterior", "cause", "produced it"),
        causes,
        numbers=1,
    )

    if len(weights) > 1 and result["conflict"] is not None:
        verdict = (
            "are rarer together than apart"
            if round(result["conflict"], 2) > 0
            else "do not conflict"
        )
        say()
        say(f"Conflict {_nats(result['conflict'])} nats: the findings {verdict}")

    for title, tests in (
        (
            f"Next tests, for the {result['entropy_bits']:.3f} bits that are unknown",
            result["next_tests"],
        ),
        ("Next tests, by bits per cost", result["next_tests_by_cost"]),
    ):
        useful = [_test(it) for it in tests if it["bits"] > 0][:top]
        _section(title, ("node", "bits", "cost", "bits per cost"), useful, numbers=3)
    if not any(it["bits"] > 0 for it in result["next_tests"]):
        say()
        say(f"No further test tells anything about {result['target']}")


def print_trace(result: Trace, states: Mapping[str, Sequence[str]]) -> None:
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
    several = "These findings contradict each other, and without any one of them the rest do not"
    say(
        f"The case is impossible. {several if len(found['nodes']) > 1 else 'The network rules out this finding'}:"
    )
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
    lines.append(
        (
            "posterior",
            "15",
            "-",
            _by_state(list(family["posterior"]), list(family["posterior"].values())),
        )
    )
    _section(
        f"== {family['node']}: {kind}{conditions}",
        ("message", "eq.", "given", "values"),
        lines,
        numbers=0,
    )

    steps = [
        (
            _row(it["given"], leak=bool(family["gate"]) and not it["given"]),
            it["state"],
            str(it["equation"]),
            *_figures(it["mean"], it["sigma"]),
            *(f"{value:+.4g}" if value else "0" for value in (it["b"], it["delta"], it["moved"])),
        )
        for it in family["parameters"]
        if it["delta"] or it["moved"]
    ]
    if steps:
        say()
        print_table(
            ("given", "state", "eq.", "mean", "σ", "b", "Δ = σ²b", f"moved by {rule}"),
            steps,
            numbers=6,
        )
    still = len(family["parameters"]) - len(steps)
    if still:
        say(f"free parameters that do not move: {still} of {len(family['parameters'])}")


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
    return (
        f"{node}=({' or '.join(map(str, finding))})"
        if isinstance(finding, list)
        else f"{node}={finding}"
    )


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
