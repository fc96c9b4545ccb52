"""Writes the manual's reference of commands from the CLI: `python -m tools.command_reference`.

A test fails while the page is stale.
"""

import re
from enum import EnumType
from pathlib import Path
from typing import Any, get_args, get_type_hints

import typer

from beliefstream.cli import app
from beliefstream.cli.headings import COMMANDS_BY_HEADING, options_by_heading

PAGE = Path(__file__).parent.parent / "docs" / "reference" / "commands.md"

INTRODUCTION = """\
# Commands

<!-- Generated from the command line by `make manual`. Do not edit this page. -->

`beliefstream COMMAND --help` prints the same facts. An option that is typed overrules its \
environment variable. A `SPAN` is a time such as `30s` or `30d`, and a `SIZE` is an amount of \
memory such as `4G`.
"""

# A help text ends like this when its default takes words to describe.
_DESCRIBED_DEFAULT = re.compile(r"\s*\[default: (.*)\]$")


def generate() -> str:
    """The text of the page."""
    group: Any = typer.main.get_command(app)
    paragraphs = [INTRODUCTION.rstrip(), _contents()]
    for heading, names in COMMANDS_BY_HEADING.items():
        paragraphs.append(f"## {heading}")
        for name in names:
            paragraphs.extend(_describe_command(name, group.commands[name]))
    return "\n\n".join(paragraphs) + "\n"


def _contents() -> str:
    rows = []
    for heading, names in COMMANDS_BY_HEADING.items():
        links = [f"[`{name}`](#{name})" for name in names]
        rows.append([heading, ", ".join(links)])
    return _table(["For", "Commands"], rows)


def _describe_command(name: str, command: Any) -> list[str]:
    shown = [param for param in command.params if not param.hidden]
    arguments = [param for param in shown if param.param_type_name == "argument"]
    options = [param for param in shown if param.param_type_name == "option"]
    annotations = get_type_hints(command.callback)

    usage = ["beliefstream", name, *(_argument_name(argument) for argument in arguments)]
    for option in options:
        if option.required:
            usage.append(_option_name(option, annotations[option.name]))
    paragraphs = [f"### {name}", command.help, f"```text\n{' '.join(usage)} [OPTIONS]\n```"]
    if arguments:
        paragraphs.append("\n".join(_argument_line(argument) for argument in arguments))
    for heading, grouped in options_by_heading(options).items():
        rows = [_option_row(option, annotations[option.name]) for option in grouped]
        paragraphs.append(_table([heading, "Meaning", "Default", "Variable"], rows))
    return paragraphs


def _argument_name(argument: Any) -> str:
    name = (argument.metavar or argument.name.upper()).strip("[]")
    return name if argument.required else f"[{name}]"


def _argument_line(argument: Any) -> str:
    line = f"- `{_argument_name(argument)}`: {argument.help}"
    if argument.envvar:
        line += f" Its variable is `{argument.envvar}`."
    return line


def _option_name(option: Any, annotation: Any) -> str:
    """The option's flags, and a placeholder for its value if it takes one."""
    flags = ", ".join(option.opts)
    if option.is_flag:
        return flags
    return f"{flags} {option.metavar or _placeholder(annotation)}"


def _placeholder(annotation: Any) -> str:
    """Uses the annotation, as Typer's versions keep an option's type in different places."""
    for value_type in get_args(annotation) or [annotation]:
        if isinstance(value_type, EnumType):
            return "|".join(value_type)
        if value_type in (int, float):
            return "N"
    return "TEXT"


def _option_row(option: Any, annotation: Any) -> list[str]:
    meaning = _DESCRIBED_DEFAULT.sub("", option.help)
    variable = f"`{option.envvar}`" if option.envvar else ""
    return [f"`{_option_name(option, annotation)}`", meaning, _default(option), variable]


def _default(option: Any) -> str:
    described = _DESCRIBED_DEFAULT.search(option.help)
    if described:
        return described[1]
    if option.required:
        return "required"
    if option.is_flag or option.default in (None, ""):
        return ""
    return f"`{option.default}`"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [_table_line(header), "|---" * len(header) + "|"]
    lines += [_table_line(row) for row in rows]
    return "\n".join(lines)


def _table_line(cells: list[str]) -> str:
    escaped = [cell.replace("|", r"\|") for cell in cells]
    return f"| {' | '.join(escaped)} |"


if __name__ == "__main__":
    PAGE.write_text(generate(), encoding="utf-8")
