"""The figures of an evaluation as text."""

from typing import Any

from beliefstream.cli.output import print_table, say

VERDICTS = {
    "too_early": "too few labelled cases for a verdict",
    "worse_than_prior": "worse than the prior: learning has done harm",
    "no_better_than_base_rate": "no better than the base rate",
    "as_good_as_prior": "better than the base rate, and about as good as the prior",
    "better_than_prior": "better than the prior and than the base rate",
}

_MEASURES = {
    "accuracy": "accuracy",
    "top3": "top 3",
    "log_loss": "log loss",
    "brier": "Brier score",
    "auc": "AUC",
    "confidence": "confidence",
    "calibration_error": "calibration error",
}
_CLEARLY_LESS = 0.95  # the live page uses the same ratio
_WIDEST_MATRIX = 12
_MISTAKES_SHOWN = 10


def print_evaluation(figures: dict[str, Any]) -> None:
    """Print the scores of one target, its states' scores, the confusions and a verdict."""
    left_out = [
        f"{figures[key]:,} {key}" for key in ("unlabelled", "rejected", "dropped") if figures[key]
    ]
    how = "each diagnosed before it was learned" if figures["learn"] else "none learned"
    remark = f" ({', '.join(left_out)})" if left_out else ""
    say(f"{figures['target']}: {figures['cases']:,} cases, {how}{remark}")
    say()
    # With no learning, the prior is the model.
    others = {"calibrated": "calibrated", "prior": "frozen prior", "base_rate": "base rate"}
    if not figures["learn"]:
        del others["prior"]
    rows = [
        (
            label,
            _number(figures[key]),
            _span(figures["intervals"].get(key)),
            *(_number(figures[other][key]) for other in others),
        )
        for key, label in _MEASURES.items()
    ]
    print_table(("", "model", "95% interval", *others.values()), rows, numbers=2 + len(others))
    say()
    _print_states(figures)
    say()
    _print_confusion(figures["confusion"])
    say()
    if not figures["learn"] and figures["verdict"] == "as_good_as_prior":
        say("Verdict: better than the base rate")
    else:
        say(f"Verdict: {_verdict(figures['verdict'], figures)}")


def headline(target: str, figures: dict[str, Any]) -> str:
    """The recent figures of a running model, in a line."""
    recent = figures["recent"]
    return (
        f"{target}: {recent['accuracy']:.1%} of the last {recent['cases']:,.0f} scored diagnoses "
        "were right, against "
        f"{recent['prior']['accuracy']:.1%} for the prior and "
        f"{recent['base_rate']['accuracy']:.1%} for the base rate: "
        f"{_verdict(figures['verdict'], recent)}"
    )


def _verdict(verdict: str, scores: dict[str, Any]) -> str:
    to_beat = min(scores["brier"], scores["base_rate"]["brier"])
    if (
        verdict == "no_better_than_base_rate"
        and scores["calibrated"]["brier"] < _CLEARLY_LESS * to_beat
    ):
        return "too sure to beat the base rate, though its calibrated posterior does"
    return VERDICTS[verdict]


def _print_states(figures: dict[str, Any]) -> None:
    keys = ("sensitivity", "specificity", "auc")
    rows = [
        (
            state,
            f"{scores['cases']:,}",
            *(f"{_number(scores[key])} ({_span(scores['intervals'][key])})" for key in keys),
        )
        for state, scores in figures["states"].items()
        if scores["cases"]
    ]
    print_table(("label", "cases", "sensitivity", "specificity", "AUC"), rows, numbers=4)


def _print_confusion(confusion: dict[str, dict[str, float]]) -> None:
    """Print the confusion matrix or, if it is too wide, its commonest mistakes."""
    if len(confusion) <= _WIDEST_MATRIX:
        numbered = enumerate(confusion.items(), start=1)
        rows = [
            (f"{number}. {label}", *(f"{count:,g}" for count in line.values()))
            for number, (label, line) in numbered
        ]
        print_table(
            ("label, by diagnosis", *map(str, range(1, len(confusion) + 1))),
            rows,
            numbers=len(confusion),
        )
        return
    mistakes = [
        (count, label, diagnosis)
        for label, line in confusion.items()
        for diagnosis, count in line.items()
        if count and diagnosis != label
    ]
    rows = [
        (label, diagnosis, f"{count:,g}")
        for count, label, diagnosis in sorted(mistakes, reverse=True)[:_MISTAKES_SHOWN]
    ]
    print_table(("label", "most often taken for", "cases"), rows, numbers=1)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _span(interval: list[float] | None) -> str:
    return "-" if interval is None else f"{interval[0]:.3f}–{interval[1]:.3f}"
