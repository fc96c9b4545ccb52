"""The `audit` command."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.output import describe_given, print_json, print_table, progress, say, tell
from beliefstream.errors import BeliefstreamError
from beliefstream.options import SHORTEST_WINDOW, Rule

if TYPE_CHECKING:
    from beliefstream.learning.report import Contradiction

_REJECTIONS_SHOWN = 5

Window = Annotated[
    float | None,
    options.setting(
        "--window",
        "Fade, so that each row remembers about this many of its cases.  [default: the file's `window`, or none]",
        min=SHORTEST_WINDOW,
        metavar="CASES",
    ),
]


def audit(
    net: options.Net,
    cases: options.Cases,
    rule: options.RuleChoice = Rule.AUTO,
    ess: options.Ess = None,
    window: Window = None,
    close_held: Annotated[
        bool, typer.Option("--close-held", help="At the end, take open cases as they stand.")
    ] = False,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Learn from a case log, and print each parameter with an audited σ."""
    from beliefstream.formats.logs import open_log
    from beliefstream.learning.learner import with_window
    from beliefstream.learning.report import contradictions
    from beliefstream.monitoring.auditing import audited_parameters, spooled_cases
    from beliefstream.runtime.replay import events_of, replay
    from beliefstream.stream.outcomes import DeadLetter
    from beliefstream.stream.processor import ModelSpec, Processor

    prior = with_window(beliefstream.load(net, ess=ess), window)
    processor = Processor(ModelSpec(prior, rule, memory_limit=memory_limit))
    with spooled_cases(processor) as learned_cases:
        shown = 0
        with open_log(cases, prior.states) as log, progress("learning", log.share_read) as report:
            for outcomes in replay(processor, events_of(log.entries), close_held):
                for letter in (it for it in outcomes if isinstance(it, DeadLetter)):
                    if (shown := shown + 1) <= _REJECTIONS_SHOWN:
                        tell(f"rejected: {cases}: line {letter.position}: {letter.reason}")
                report(processor.counts.learned + processor.counts.rejected)
        status, learned = processor.status(), processor.learner.network
        summary = f"{status.counts.learned:,} learned, {status.counts.rejected:,} rejected, {status.held:,} still open"
        if not status.counts.learned:
            raise BeliefstreamError(f"{cases}: no case could be used ({summary}). Check that it fits the network")
        tell(f"{summary}. Auditing")
        found = audited_parameters(prior, learned, learned_cases, memory_limit)

    for alarm in status.alarms:
        where = _name(alarm.node, alarm.given, alarm.state)
        tell(f"warning: drift at case {alarm.case:,}: {where} went {alarm.direction}. See --window")
    if as_json:
        return print_json(found)
    print_table(("node", "given", "state", "mean", "σ", "audited σ", ""), map(_cells, found), numbers=4)
    _print_confounded(found)
    _print_contradictions(contradictions(prior, learned))


def _name(node: str, given: dict[str, str], state: str) -> str:
    return f"P({node}={state}" + (f" | {describe_given(given)})" if given else ")")


def _cells(it: dict[str, Any]) -> tuple[str, ...]:
    figures = f"{it['mean']:.6g}", f"{it['sigma']:.3g}", f"{it['audited_sigma']:.3g}"
    return it["node"], describe_given(it["given"]), it["state"], *figures, "*" if it["confounded"] else ""


def _print_confounded(found: list[dict[str, Any]]) -> None:
    flagged = sorted((it for it in found if it["confounded"] and not it["reference"]), key=lambda it: -it["inflation"])
    say()
    say("* The cases cannot tell these from others:" if flagged else "The cases tell all parameters apart.")
    if flagged:
        rows = [
            (_name(it["node"], it["given"], it["state"]), _name(**it["confounded_with"]), f"{it['inflation']:.1f}×")
            for it in flagged
        ]
        print_table(("parameter", "mostly with", "σ widened"), rows, numbers=1)


def _print_contradictions(found: list["Contradiction"]) -> None:
    say()
    say("The cases contradict the prior in these rows:" if found else "No row contradicts the prior.")
    if found:
        rows = [
            (_name(*it[:3]), f"{it.prior_mean:.4f} ± {it.prior_sigma:.4f}", f"{it.mean:.4f} ± {it.sigma:.4f}")
            for it in found
        ]
        print_table(("parameter", "prior", "learned"), rows, numbers=2)


COMMANDS = (audit,)
