"""Arguments and options that several commands take, and the functions that interpret them.

An option that is made with `setting` can also come from an environment variable.
"""

import csv
import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from beliefstream.cli.headings import Heading
from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import (
    DEFAULT_MEMORY_LIMIT,
    SHORTEST_WINDOW,
    Blanks,
    Fleet,
    Rule,
    StreamRules,
    parse_duration,
    parse_size,
)
from beliefstream.common.options import Trust as TrustChoice
from beliefstream.io.logs.log_entry import MEMBER, LogOptions

DEFAULT_APP = "beliefstream"
MEMORY_LIMIT = f"{DEFAULT_MEMORY_LIMIT // 2**30}G"
HOLD_FOR = f"{StreamRules.hold_for / 86400:g}d"
CASES_HELP = "A log: CSV or the like, JSON, .cas, ARFF, Parquet or .xlsx, or - for standard input."
NETWORK_OUT = (
    "A network file: .yaml, .json, .xdsl, .pgmx, .net, .bif, .dsc or .uai, "
    "or - for standard output."
)


class DecimalMark(StrEnum):
    """The values of `--decimal`."""

    POINT = "point"
    COMMA = "comma"


def setting(flag: str, help: str, *, heading: Heading | None = None, **details: Any) -> Any:
    """Make an option that a BELIEFSTREAM_ variable can set. `--help` lists it under `heading`."""
    variable = "BELIEFSTREAM_" + flag.removeprefix("--").upper().replace("-", "_")
    return typer.Option(flag, envvar=variable, help=help, rich_help_panel=heading, **details)


def _number_parser(parse: Callable[[str], float], least: float = 0) -> Callable[[Any], float]:
    """Make an option's parser, for which a bad value or one below `least` is a usage error."""

    def convert(text: Any) -> float:
        try:
            value = parse(str(text))
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        if not least <= value < math.inf:
            raise typer.BadParameter(
                f"{text} is out of range. Give a finite value above {least:.0f}"
            )
        return value

    return convert


def _floor(text: str) -> float:
    if not 0 < float(text) < 0.5:
        raise ValueError(f"{text} is out of range. Give a small probability, like 0.001")
    return float(text)


def _default_broker(context: typer.Context, file: Path | None) -> Path | None:
    """Take the default of `--broker` from the file of `--kafka-config`."""
    if file and not context.resilient_parsing:
        from beliefstream.service.kafka.connection.client_file import read_settings

        with suppress(BeliefstreamError):  # reported if the file is needed
            servers = read_settings(file, quietly=True).get("bootstrap.servers")
            if servers:
                context.default_map = {"broker": servers}
    return file


def duration(flag: str, help: str, least: float = 0, *, heading: Heading | None = None) -> Any:
    """A `setting` that takes a span of time, like 30s or 2h, and gives seconds."""
    return setting(
        flag, help, heading=heading, parser=_number_parser(parse_duration, least), metavar="SPAN"
    )


Net = Annotated[
    Path,
    typer.Argument(
        metavar="NET",
        help="A network: YAML, JSON, .xdsl, .pgmx, .net, .dne, XMLBIF, BIF, UAI or DSC.",
        readable=False,
    ),
]
Cases = Annotated[Path, typer.Argument(metavar="CASES", help=CASES_HELP, readable=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
Model = Annotated[
    str, typer.Option("--model", metavar="NAME", help="The `name` of the model's network.")
]
Rejects = Annotated[
    Path | None,
    typer.Option(
        "--rejects",
        metavar="FILE",
        help="Write rejected cases here.",
        rich_help_panel=Heading.INPUT,
    ),
]

# These describe one file, so they have no variable.
Columns = Annotated[
    str | None,
    typer.Option(
        "--columns",
        metavar="A,B,C",
        help="Names for a table with no header.",
        rich_help_panel=Heading.INPUT,
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        "--encoding",
        metavar="NAME",
        help="The log's code page, like cp1252.",
        rich_help_panel=Heading.INPUT,
    ),
]
Decimal = Annotated[
    DecimalMark | None,
    typer.Option("--decimal", help="The log's decimal mark.", rich_help_panel=Heading.INPUT),
]
Sheet = Annotated[
    str | None,
    typer.Option(
        "--sheet", metavar="NAME", help="The sheet of an .xlsx log.", rich_help_panel=Heading.INPUT
    ),
]
Mappings = Annotated[
    list[Path] | None,
    typer.Option(
        "--mapping",
        metavar="FILE",
        help="Make cases of records that have their own shape. Repeatable.",
        rich_help_panel=Heading.INPUT,
    ),
]

RuleChoice = Annotated[Rule, setting("--rule", "The learning rule.", heading=Heading.MODEL)]
Ess = Annotated[
    float | None,
    setting(
        "--ess",
        "The cases behind a number that states no uncertainty.  [default: the file's `ess`, or 10]",
        parser=_number_parser(float, math.ulp(0)),
        metavar="S",
        heading=Heading.MODEL,
    ),
]
Floor = Annotated[
    float | None,
    setting(
        "--floor",
        "Raise the network's zeros to this, so that they can learn.",
        parser=_number_parser(_floor),
        metavar="P",
        heading=Heading.MODEL,
    ),
]
Blank = Annotated[
    Blanks | None,
    setting(
        "--blank",
        "What a blank means in a leaf that is no target.  [default: the file's `blank`, "
        "or unknown]",
        heading=Heading.MODEL,
    ),
]
Trust = Annotated[
    TrustChoice | None,
    setting(
        "--trust",
        "Take the prior's worth as stated, or learn it.  [default: the file's `trust`, or stated]",
        heading=Heading.MODEL,
    ),
]
IsFleet = Annotated[
    bool,
    setting(
        "--fleet",
        "Learn a model for each member.  [default: if the file has `fleet`]",
        heading=Heading.FLEET,
    ),
]
Worth = Annotated[
    float | None,
    setting(
        "--worth",
        "In a fleet, the most cases that a member's prior is worth.  [default: the file's, "
        f"or {Fleet.worth:g}]",
        parser=_number_parser(float, math.ulp(0)),
        metavar="CASES",
        heading=Heading.FLEET,
    ),
]
By = Annotated[
    str | None,
    typer.Option(
        "--by",
        metavar="COLUMN",
        help="The column that names a fleet's member.",
        rich_help_panel=Heading.FLEET,
    ),
]
Member = Annotated[
    str | None, typer.Option("--member", metavar="NAME", help="One member of a fleet.")
]
AcceptEdits = Annotated[
    bool,
    setting(
        "--accept-edits", "Restart the edited families from their prior.", heading=Heading.EDITS
    ),
]
KeepCases = Annotated[
    bool,
    setting(
        "--keep-cases",
        "Accept edits, and let the edited families keep their cases where they can.",
        heading=Heading.EDITS,
    ),
]
ServiceUrl = Annotated[
    str, setting("--url", "A running service's address.", metavar="URL", heading=Heading.HTTP)
]
Partial = Annotated[
    bool,
    typer.Option(
        "--partial",
        help="Blanks are not yet asked, and say nothing.",
        rich_help_panel=Heading.INPUT,
    ),
]
Window = Annotated[
    float | None,
    setting(
        "--window",
        "Fade, so that each row remembers about this many of its cases.  [default: "
        "the file's `window`, or none]",
        min=SHORTEST_WINDOW,
        metavar="CASES",
        heading=Heading.MODEL,
    ),
]
MemoryLimit = Annotated[
    Any,
    setting(
        "--memory-limit",
        "Refuse a network that needs more.",
        parser=_number_parser(parse_size),
        metavar="SIZE",
        heading=Heading.LIMITS,
    ),
]
RetryWindow = Annotated[
    int,
    setting(
        "--retry-window",
        "Drop a retry within this many events.",
        min=0,
        max=10**6,
        heading=Heading.STREAM,
    ),
]
HoldFor = Annotated[
    Any,
    duration(
        "--hold-for",
        "Learn an open case as it stands after this much event time.",
        heading=Heading.STREAM,
    ),
]
MaxHeld = Annotated[
    int,
    setting(
        "--max-held",
        "Learn the oldest open case when more are held.",
        min=0,
        heading=Heading.STREAM,
    ),
]
MaxConflict = Annotated[
    float | None,
    setting(
        "--max-conflict",
        "Set aside a case whose findings conflict by more.",
        parser=_number_parser(float),
        metavar="NATS",
        heading=Heading.STREAM,
    ),
]

Broker = Annotated[
    str | None,
    setting(
        "--broker",
        "Kafka's address, or several with commas.",
        metavar="HOST:PORT",
        heading=Heading.KAFKA,
    ),
]
App = Annotated[
    str,
    setting(
        "--app",
        "The prefix of the topics, and the group's name.",
        metavar="NAME",
        heading=Heading.KAFKA,
    ),
]
KafkaConfig = Annotated[
    Path | None,
    setting(
        "--kafka-config",
        "A Java or librdkafka client's file, for TLS, the login and the default of --broker.",
        metavar="FILE",
        callback=_default_broker,
        is_eager=True,
        heading=Heading.KAFKA,
    ),
]
Token = Annotated[
    str | None,
    setting(
        "--token",
        "The HTTP routes' bearer token. Prefer the variable.",
        metavar="TEXT",
        heading=Heading.HTTP,
    ),
]
TokenFile = Annotated[
    Path | None,
    setting("--token-file", "A file that holds that token.", metavar="FILE", heading=Heading.HTTP),
]
TlsCa = Annotated[
    Path | None,
    setting(
        "--tls-ca",
        "Who signed the service's certificate, in PEM.",
        metavar="FILE",
        heading=Heading.HTTP,
    ),
]
Registry = Annotated[
    str | None,
    setting(
        "--registry", "A schema registry, for --mapping.", metavar="URL", heading=Heading.INPUT
    ),
]
State = Annotated[Path | None, setting("--state", "The embedded service's folder.", metavar="DIR")]


def log_options(
    columns: str | None,
    encoding: str | None,
    decimal: DecimalMark | None,
    sheet: str | None,
    mappings: Sequence[Path] | None = None,
    model: str | None = None,
    by: str | None = None,
) -> LogOptions:
    """Gather the options that say how to read a case log.

    `model` names the model that the log is read for, and so chooses among the mappings' streams.
    """
    names = None
    if columns:
        header = " ".join(columns.splitlines())
        names = next(csv.reader([header], skipinitialspace=True))
    mark = {DecimalMark.POINT: ".", DecimalMark.COMMA: ","}[decimal] if decimal else None
    options = LogOptions(names, encoding, mark, sheet)
    if not mappings:
        return options._replace(by=by)
    if by not in (None, MEMBER):
        raise BeliefstreamError(
            "--by names a column, which a mapping does not read. Give the mapping a `member`"
        )

    from beliefstream.io.mappings.reading import mapper_for_log

    return options._replace(mapper=mapper_for_log(mappings, model))


def member_column(by: str | None, fleet: Fleet | None) -> str | None:
    """The column that names each case's member: that of `--by`, or a fleet's default."""
    return by or (MEMBER if fleet else None)


def node_names(asked: Sequence[str], known: Collection[str]) -> list[str]:
    """Split an option's values into names. Each value is a name, or several with commas.

    A value that is itself a `known` name is not split, even if it has a comma.
    """
    groups = (
        [text] if text in known else [name.strip() for name in text.split(",")] for text in asked
    )
    return [name for group in groups for name in group if name]


def token_of(
    context: typer.Context, token: str | None, token_file: Path | None, name: str = "token"
) -> str | None:
    """Read the token that was given as text or in a file. `name` is the text's parameter."""
    from beliefstream.service.http.access import read_token

    chosen = only_one(context, required=False, **{name: token, f"{name}_file": token_file})
    from_file = chosen == f"{name}_file"
    return read_token(token, token_file if from_file else None, _flag(name))


def only_one(context: typer.Context, *, required: bool, **choices: object) -> str | None:
    """Return the name of the one option among `choices` that was given, or None.

    An option on the command line overrules one from a variable. It is a usage error to give
    several, or to give none where one is `required`.
    """
    given = [name for name, value in choices.items() if value is not None]
    typed = [
        name
        for name in given
        if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE"
    ]
    chosen = typed or given
    if len(chosen) > 1 or (required and not chosen):
        names = " or ".join("CASES" if name == "cases" else _flag(name) for name in choices)
        context.fail(f"Give only one of {names}." if chosen else f"Give {names}.")
    return chosen[0] if chosen else None


def _flag(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")
