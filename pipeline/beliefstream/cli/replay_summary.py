"""What `replay` says when it is done."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from beliefstream.cli import fleets
from beliefstream.cli.evaluation_text import headline
from beliefstream.cli.feeding import describe_summary
from beliefstream.cli.output import describe_given, print_json, print_table, say, tell
from beliefstream.common.options import Rule
from beliefstream.model.parameters import largest_moves
from beliefstream.network.model import Network
from beliefstream.stream.processor import Processor
from beliefstream.stream.split_cases import SPLIT_KINDS
from beliefstream.stream.status import Status

_MOVES_SHOWN = 10
_ALARMS_SHOWN = 5
_DRIFT_ADVICE = (
    "Look for a stuck source or a prior that is far off. If the world has changed, "
    "--window lets the model follow it. "
    "If the log is only sorted, `fit` learns it without regard to its order"
)
_DRIFT_ADVICE_FOR_SPLIT_CASES = (
    "Cases that were learned in halves can raise them, so first follow the warning about those"
)


def print_summary(
    processor: Processor, learned: Network, summary: dict[str, Any], out: Path | None, as_json: bool
) -> None:
    """Print a replay's counts, scores, largest moves and warnings.

    `out` is None if the network went to standard output. Only the warnings are printed then.
    """
    status = processor.status()
    moves = largest_moves(processor.spec.prior, learned, _MOVES_SHOWN)
    evaluation = {
        name: scores.figures() for name, scores in status.scores.items() if scores.card.scored[0]
    }
    if as_json:
        moved = [
            {**new._asdict(), "prior_mean": old.mean, "prior_sigma": old.sigma}
            for old, new in moves
        ]
        details = {
            "updates": status.updates._asdict(),
            "moved_most": moved,
            "alarms": [asdict(alarm) for alarm in status.alarms],
            "notices": [notice._asdict() for notice in status.notices],
            "worth": [family._asdict() for family in status.worth],
            "evaluation": evaluation,
        }
        print_json(summary | details | fleets.as_figures(processor))
    elif out:
        say(f"{describe_summary(summary)}. Saved to {out}")
        for name, figures in evaluation.items():
            say(headline(name, figures))
        say()
        rows = [
            (
                new.node,
                describe_given(new.given),
                new.state,
                *(f"{parameter.mean:.4f} ± {parameter.sigma:.4f}" for parameter in (old, new)),
            )
            for old, new in moves
        ]
        print_table(("moved most", "given", "state", "prior", "learned"), rows, numbers=2)
        _print_wrong_families(status)
        fleets.print_standings(processor)
    _warn_of_drift(status)
    _warn_of_skipped_updates(status, processor.spec.rule)


def _warn_of_skipped_updates(status: Status, rule: Rule) -> None:
    skipped = status.updates.skipped
    if skipped:
        is_gaussian = rule == Rule.GAUSSIAN
        remedy = (
            "Use --rule auto, which is made for wide σs"
            if is_gaussian
            else "Check the rows with extreme means"
        )
        tell(
            f"warning: {skipped:,} row updates were skipped, "
            f"as they would have left the valid range. {remedy}"
        )


def _print_wrong_families(status: Status) -> None:
    wrong = sorted(
        (family for family in status.worth if family.is_wrong),
        key=lambda family: family.worth / family.stated,
    )
    if wrong:
        say()
        say(f"The cases do not bear out the prior of {len(wrong):,} of the nodes:")
        for node, stated, worth, *_ in wrong[:_MOVES_SHOWN]:
            decimals = 1 if worth < 1 else 0
            say(f"  {node}: stated {stated:,.0f} cases, worth about {worth:,.{decimals}f}")


def _warn_of_drift(status: Status) -> None:
    for alarm in status.alarms[:_ALARMS_SHOWN]:
        given = f", given {describe_given(alarm.given)}," if alarm.given else ""
        tell(
            f"warning: drift at case {alarm.case:,}: "
            f"{alarm.node}={alarm.state}{given} went {alarm.direction}"
        )
    total = sum(status.alarm_counts.values())
    if total:
        are_split = any(notice.kind in SPLIT_KINDS for notice in status.notices)
        advice = _DRIFT_ADVICE_FOR_SPLIT_CASES if are_split else _DRIFT_ADVICE
        alarms = "alarms" if total > 1 else "alarm"
        tell(f"warning: {total:,} drift {alarms} in all. {advice}")
