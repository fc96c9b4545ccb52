"""The commands, as one application. Each imports what it needs when it runs, so that `--help` is quick."""

from pkgutil import iter_modules, resolve_name
from typing import Annotated

import typer

from beliefstream import __version__
from beliefstream.cli import commands

# `--help` lists these first, in the order in which a new user needs them.
_FIRST = ("demo", "init", "check", "replay", "evaluate", "predict", "query", "explain", "serve", "send")

app = typer.Typer(
    help="Keep a Bayesian network learning from a stream of diagnostic cases.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for name in dict.fromkeys([*_FIRST, *(module.name for module in iter_modules(commands.__path__))]):
    app.command()(resolve_name(f"beliefstream.cli.commands.{name}:{name}"))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"beliefstream {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass
