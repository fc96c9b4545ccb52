"""The `dead-letters` command."""

import base64
import sys
from typing import Annotated

import orjson
import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json
from beliefstream.cli.stores import model_store


def dead_letters(
    context: typer.Context,
    model: options.Model,
    events: Annotated[
        bool, typer.Option("--events", help="Print only the events, to correct and `send`.")
    ] = False,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """Print a model's rejected events and their reasons, as JSON Lines."""
    if events and as_json:
        context.fail("Give only one of --events or --json.")

    from beliefstream.client.stamps import unstamped

    with model_store(context, model, broker, app, kafka_config, state) as store:
        if as_json:
            return print_json([orjson.loads(letter) for letter in store.dead_letters()])
        for letter in store.dead_letters():
            line = letter
            if events:
                event = unstamped(base64.b64decode(orjson.loads(letter)["value_base64"]))
                line = b" ".join(event.splitlines())
            sys.stdout.buffer.write(line + b"\n")
