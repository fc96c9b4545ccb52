"""`--help` lists commands and options under headings, and loses none of them."""

import re
from pkgutil import iter_modules

import pytest
import typer
from typer.testing import CliRunner

from beliefstream.cli import app, commands
from beliefstream.cli.headings import COMMANDS_BY_HEADING, Heading

COMMANDS = typer.main.get_command(app).commands


def printed_sections(*command):
    """Each heading that the help prints, with the commands or long flags that are under it."""
    result = CliRunner().invoke(app, [*command, "--help"])
    assert result.exit_code == 0, result.output
    sections = re.findall(r"(?m)^(\S.*):\n((?:  .*\n)+)", result.output)
    return {heading: re.findall(r"(?m)^  (?:-\w, )?([\w-]+)", body) for heading, body in sections}


def test_every_command_is_listed_once_under_a_heading():
    sections = printed_sections()
    assert list(sections) == ["Options", *COMMANDS_BY_HEADING]
    listed = [name for heading in COMMANDS_BY_HEADING for name in sections[heading]]
    modules = [module.name.replace("_", "-") for module in iter_modules(commands.__path__)]
    assert sorted(listed) == sorted(modules)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_listed_once_in_a_short_list(name):
    sections = printed_sections(name)
    sections.pop("Arguments", None)
    options = [param for param in COMMANDS[name].params if param.param_type_name == "option"]
    listed = [flag for flags in sections.values() for flag in flags]
    assert sorted(listed) == sorted(["--help", *(option.opts[0] for option in options)])
    assert max(len(flags) for flags in sections.values()) <= 10


def test_replay_groups_its_options_by_subject():
    sections = printed_sections("replay")
    assert "--out" in sections[Heading.GENERAL]
    assert sections[Heading.FLEET] == ["--by", "--fleet", "--worth", "--members-out"]
    assert {"--broker", "--model", "--from-offset"} <= set(sections[Heading.KAFKA])


def test_commands_put_a_shared_option_under_the_same_heading():
    replay, serve = printed_sections("replay"), printed_sections("serve")
    assert replay[Heading.MODEL] == serve[Heading.MODEL]
    assert "--ess" in replay[Heading.MODEL]


def test_a_command_with_few_options_has_one_list():
    assert list(printed_sections("params")) == ["Arguments", "Options"]
