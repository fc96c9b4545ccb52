"""The command line, as the parser sees it."""

from enum import EnumType
from typing import Literal, get_args, get_origin, get_type_hints

import typer

from beliefstream.cli import app
from tests.support.interface import default_or_required


def commands():
    group = typer.main.get_command(app)
    return {"beliefstream": _command(group)} | {name: _command(it) for name, it in sorted(group.commands.items())}


def _command(command):
    hints = get_type_hints(command.callback)
    arguments = [it for it in command.params if it.param_type_name == "argument"]
    options = [it for it in command.params if it.param_type_name == "option"]
    listing = {
        (it.metavar or it.name.upper()).strip("[.]"): {"position": position, **_parameter(it, hints)}
        for position, it in enumerate(arguments)
    }
    for option in options:
        forms = option.opts + option.secondary_opts
        for flag in (form for form in forms if form.startswith("--")):
            short = [form for form in forms if not form.startswith("--")]
            listing[flag] = {"takes_value": not option.is_flag, **_parameter(option, hints), **_stated(short=short)}
    return listing | _stated(help=list(command.context_settings.get("help_option_names", ())))


def _parameter(parameter, hints):
    variables = parameter.envvar or ()
    return default_or_required(parameter.default, parameter.required) | _stated(
        variables=[variables] if isinstance(variables, str) else list(variables),
        choices=_choices(hints.get(parameter.name)),
        repeats=parameter.multiple or parameter.nargs == -1,
    )


def _choices(hint):
    """From the annotation, as typer's versions keep them in different places."""
    if isinstance(hint, EnumType):
        return [it.value for it in hint]
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for part in get_args(hint) for choice in _choices(part)]


def _stated(**facts):
    return {name: fact for name, fact in facts.items() if fact}
