"""Arguments and options that several commands take. Each option can also come from a variable."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from beliefstream.options import DEFAULT_MEMORY_LIMIT, Rule, StreamRules, parse_duration, parse_size

DEFAULT_APP = "beliefstream"
MEMORY_LIMIT = f"{DEFAULT_MEMORY_LIMIT // 2**30}G"
HOLD_FOR = f"{StreamRules.hold_for / 86400:g}d"


def setting(flag: str, help: str, **details: Any) -> Any:
    """An option with a BELIEFSTREAM_ variable."""
    variable = "BELIEFSTREAM_" + flag.removeprefix("--").upper().replace("-", "_")
    return typer.Option(flag, envvar=variable, help=help, **details)


def _usage(parse: Callable[[str], float], least: float = 0) -> Callable[[Any], float]:
    def convert(text: Any) -> float:
        try:
            value = parse(str(text))
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        if not least <= value < math.inf:
            raise typer.BadParameter(f"{text} is out of range. Give a finite value above {least:.0f}")
        return value

    return convert


def duration(flag: str, help: str, least: float = 0) -> Any:
    return setting(flag, help, parser=_usage(parse_duration, least), metavar="SPAN")


Net = Annotated[Path, typer.Argument(metavar="NET", help="A network file: YAML, JSON or BIF.", readable=False)]
Cases = Annotated[Path, typer.Argument(metavar="CASES", help="A log in CSV or JSON Lines, or -.", readable=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
Model = Annotated[str, typer.Option("--model", metavar="NAME", help="The `name` of the model's network.")]
Rejects = Annotated[Path | None, typer.Option("--rejects", metavar="FILE", help="Write rejected cases here.")]

RuleChoice = Annotated[Rule, setting("--rule", "The learning rule.")]
Ess = Annotated[
    float | None,
    setting(
        "--ess",
        "The cases behind a number that states no uncertainty.  [default: the file's `ess`, or 10]",
        parser=_usage(float, math.ulp(0)),
        metavar="S",
    ),
]
MemoryLimit = Annotated[
    Any,
    setting("--memory-limit", "Refuse a network that needs more.", parser=_usage(parse_size), metavar="SIZE"),
]
RetryWindow = Annotated[int, setting("--retry-window", "Drop a retry within this many events.", min=0, max=10**6)]
HoldFor = Annotated[Any, duration("--hold-for", "Learn an open case as it stands after this much event time.")]
MaxHeld = Annotated[int, setting("--max-held", "Learn the oldest open case when more are held.", min=0)]

Broker = Annotated[str | None, setting("--broker", "Kafka's address, or several with commas.", metavar="HOST:PORT")]
App = Annotated[str, setting("--app", "The prefix of the topics, and the group's name.", metavar="NAME")]
KafkaConfig = Annotated[Path | None, setting("--kafka-config", "A file of TLS and SASL settings.", metavar="FILE")]
State = Annotated[Path | None, setting("--state", "The embedded service's folder.", metavar="DIR")]


def only_one(context: typer.Context, *, required: bool, **choices: object) -> str | None:
    """Which of some exclusive options applies. One that is typed overrules one from a variable."""
    given = [name for name, value in choices.items() if value is not None]
    typed = [name for name in given if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE"]
    chosen = typed or given
    if len(chosen) > 1 or (required and not chosen):
        names = " or ".join("CASES" if name == "cases" else f"--{name}" for name in choices)
        context.fail(f"Give {'only one of ' if chosen else ''}{names}.")
    return chosen[0] if chosen else None
