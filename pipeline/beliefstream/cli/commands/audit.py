"""The `audit` command."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import typer

import beliefstream
from beliefstream.cli import feeding, options
from beliefstream.cli.output import describe_given, print_json, print_table, say, tell
from beliefstream.cli.rounds import rounds_progress
from beliefstream.common.options import Rule, StreamRules

if TYPE_CHECKING:
    from beliefstream.model.parameters import Contradiction
    from beliefstream.network.model import Network

# When σ is widened by this factor, a third of the parameter's variance is due to other parameters.
_PARTLY = 1.5**0.5


def audit(
    context: typer.Context,
    net: options.Net,
    cases: options.Cases,
    rule: options.RuleChoice = Rule.AUTO,
    ess: options.Ess = None,
    window: options.Window = None,
    floor: options.Floor = None,
    rejects: options.Rejects = None,
    mapping: options.Mappings = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    close_held: feeding.CloseHeld = False,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
    blank: options.Blank = None,
    trust: options.Trust = None,
    partial: options.Partial = False,
    retry_window: options.RetryWindow = StreamRules.retry_window,
    hold_for: options.HoldFor = options.HOLD_FOR,
    max_held: options.MaxHeld = StreamRules.max_held,
    max_conflict: options.MaxConflict = None,
) -> None:
    """Learn from a case log, and print each parameter with an audited mean and σ."""
    feeding.refuse_overwriting(context, {"--rejects": rejects}, {"NET": net, "CASES": cases})

    from beliefstream.fitting.auditing import audited_parameters
    from beliefstream.fitting.spool import Spool
    from beliefstream.model.learner import with_window
    from beliefstream.model.parameters import contradictions
    from beliefstream.stream.processor import ModelSpec, Processor

    prior = beliefstream.load(net, ess=ess, floor=floor, blank=blank, trust=trust)
    prior = with_window(prior, window)
    stream = StreamRules(retry_window, hold_for, max_held, max_conflict)
    processor = Processor(
        ModelSpec(prior, rule, stream=stream, memory_limit=memory_limit, results=False)
    )
    with ExitStack() as stack:
        spool = stack.enter_context(Spool(processor.engine))
        processor.on_learned = spool.add_learned
        log_options = options.log_options(columns, encoding, decimal, sheet, mapping, prior.name)
        source = feeding.file_source(stack, cases, prior, log_options, partial)
        summary = source.run(processor, "learning", rejects, close_held)
        feeding.require_some(summary, "learned", source.name, as_json=False)
        tell(f"{feeding.describe_summary(summary)}. Auditing")
        learned = processor.learner.network
        with rounds_progress() as report:
            found = audited_parameters(prior, processor.learner, spool, memory_limit, report)

    for alarm in processor.learner.drift.alarms:
        where = _name(prior, alarm.node, alarm.given, alarm.state)
        tell(f"warning: drift at case {alarm.case:,}: {where} went {alarm.direction}. See --window")
    if as_json:
        return print_json(found)
    print_table(
        ("node", "given", "state", "mean", "σ", "audited mean", "audited σ", ""),
        map(_cells, found),
        numbers=5,
    )
    _print_confounded(prior, found)
    _print_recording(prior, found)
    _print_contradictions(prior, contradictions(prior, learned))


def _name(network: "Network", node: str, given: dict[str, str], state: str) -> str:
    """Write a parameter as a conditional probability."""
    if given:
        return f"P({node}={state} | {describe_given(given)})"
    if network[node].gate:
        return f"P({node}={state} | leak)"
    return f"P({node}={state})"


def _cells(parameter: dict[str, Any]) -> tuple[str, ...]:
    figures = (
        f"{parameter['mean']:.6g}",
        f"{parameter['sigma']:.3g}",
        f"{parameter['audited_mean']:.6g}",
        f"{parameter['audited_sigma']:.3g}",
    )
    return (
        parameter["node"],
        describe_given(parameter["given"]),
        parameter["state"],
        *figures,
        "*" if parameter["confounded"] else "",
    )


def _print_confounded(network: "Network", found: list[dict[str, Any]]) -> None:
    flagged = sorted(
        (
            parameter
            for parameter in found
            if parameter["confounded"] and not parameter["reference"]
        ),
        key=lambda parameter: -parameter["inflation"],
    )
    say()
    say(
        "* The cases cannot tell these from others:"
        if flagged
        else "The cases tell all parameters apart."
    )
    if flagged:
        rows = [
            (
                _name(network, parameter["node"], parameter["given"], parameter["state"]),
                _name(network, **parameter["confounded_with"]),
                f"{parameter['inflation']:.1f}×",
            )
            for parameter in flagged
        ]
        print_table(("parameter", "mostly with", "σ widened"), rows, numbers=1)


def _print_recording(network: "Network", found: list[dict[str, Any]]) -> None:
    """For each finding with an informative blank, print its most confounded recording chance."""
    findings = {recorder.name: recorder.parents[0] for recorder in network.recorders}
    chances = (chance for chance in found if chance["node"] in findings and not chance["reference"])
    worst = {
        chance["node"]: chance for chance in sorted(chances, key=lambda chance: chance["inflation"])
    }
    if not worst:
        return
    rows = [
        (
            findings[name],
            describe_given(chance["given"]),
            _told_apart(chance),
            f"{chance['audited_mean']:.3f} ± {chance['audited_sigma']:.3f}",
            f"{chance['inflation']:.1f}×",
        )
        for name, chance in sorted(worst.items(), key=lambda pair: -pair[1]["inflation"])
    ]
    say()
    say(
        "Do the cases tell how often a finding occurs from how often it is recorded? Where hardly, "
        "the prior decides:"
    )
    print_table(("finding", "given", "told apart", "recorded", "σ widened"), rows, numbers=2)


def _told_apart(parameter: dict[str, Any]) -> str:
    """Say how well the cases tell this parameter from the others."""
    if parameter["confounded"]:
        return "hardly"
    return "partly" if parameter["inflation"] >= _PARTLY else "well"


def _print_contradictions(network: "Network", found: list["Contradiction"]) -> None:
    say()
    say(
        "The cases contradict the prior in these rows:"
        if found
        else "No row contradicts the prior."
    )
    if found:
        rows = [
            (
                _name(network, *row[:3]),
                f"{row.prior_mean:.4f} ± {row.prior_sigma:.4f}",
                f"{row.mean:.4f} ± {row.sigma:.4f}",
            )
            for row in found
        ]
        print_table(("parameter", "prior", "learned"), rows, numbers=2)
