"""The `rollback` command."""

from typing import Annotated

import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json, say
from beliefstream.cli.stores import model_store
from beliefstream.errors import quoted


def rollback(
    context: typer.Context,
    model: options.Model,
    position: Annotated[int, typer.Option("--to", metavar="POSITION", help="A position that `snapshots` lists.")],
    wait: Annotated[float, typer.Option("--wait", min=0, help="Seconds to wait for a service to apply it.")] = 15,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """Take a model back to a past snapshot."""
    with model_store(context, model, broker, app, kafka_config, state) as store:
        past, order = store.roll_back(position)
        applied = store.wait_until_applied(order, wait)
    if as_json:
        return print_json({"to": position, "learned": past.counts.learned, "position": order, "applied": applied})
    when = "is back" if applied else "will go back, once a service reaches the stored order,"
    say(f"model {quoted(model)} {when} at position {position}, with {past.counts.learned:,} cases learned")
