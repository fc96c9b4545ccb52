"""The headings of `--help`, and the command classes that print them.

Typer prints headings only when Rich draws the help. Ours is plain text, which is quicker to start
and easier to search, so these classes read each option's `rich_help_panel` themselves.
"""

from enum import StrEnum
from typing import Any

from typer.core import TyperCommand, TyperGroup

#: Every command under its heading, in the order in which a new user needs them.
COMMANDS_BY_HEADING = {
    "Getting started": ("demo", "init", "check", "simulate"),
    "Learning from a log": ("replay", "fit", "suggest", "audit"),
    "Diagnosing": ("predict", "query", "explain", "trace"),
    "Judging a model": ("evaluate", "score"),
    "Working with network files": ("params", "convert", "revise", "pool"),
    "Running the service": ("serve", "send", "put", "retire"),
    "Reading and restoring a service's state": ("export", "snapshots", "rollback", "dead-letters"),
}

#: A command with no more options than this lists them all under one heading.
MOST_OPTIONS_IN_ONE_LIST = 10


class Heading(StrEnum):
    """The headings of options, in the order in which they are printed."""

    #: For every option that names no heading: what is particular to the command.
    GENERAL = "Options"
    MODEL = "The prior and the learning rule"
    FLEET = "Fleets"
    EDITS = "Edited networks"
    INPUT = "Reading cases"
    STREAM = "Retries, open cases and outliers"
    HTTP = "HTTP and access"
    KAFKA = "Kafka"
    MONITORING = "Monitoring and logging"
    LIMITS = "Limits"


def options_by_heading(options: list[Any]) -> dict[Heading, list[Any]]:
    """Sort a command's options under their headings. Headings with no option are left out."""
    if len(options) <= MOST_OPTIONS_IN_ONE_LIST:
        return {Heading.GENERAL: options}
    groups: dict[Heading, list[Any]] = {heading: [] for heading in Heading}
    for option in options:
        heading = getattr(option, "rich_help_panel", None) or Heading.GENERAL
        groups[Heading(heading)].append(option)
    return {heading: group for heading, group in groups.items() if group}


# The context and the formatter are typed as `Any` because they are Click's classes, which newer
# versions of Typer keep in a private module.
class CommandWithHeadings(TyperCommand):
    """A command whose help lists its options under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        shown = [param for param in self.get_params(ctx) if param.get_help_record(ctx)]
        arguments = [param for param in shown if param.param_type_name == "argument"]
        options = [param for param in shown if param.param_type_name == "option"]
        sections = [("Arguments", arguments), *options_by_heading(options).items()]
        for heading, params in sections:
            if params:
                with formatter.section(heading):
                    formatter.write_dl([param.get_help_record(ctx) for param in params])


class GroupWithHeadings(TyperGroup):
    """The top command, whose help lists the others under headings."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(len(name) for name in self.commands)  # so that all headings' lists line up
        for heading, names in COMMANDS_BY_HEADING.items():
            rows = []
            for name in names:
                summary = (self.commands[name].help or "").partition("\n\n")[0]
                rows.append((name.ljust(width), summary))
            with formatter.section(heading):
                formatter.write_dl(rows)
