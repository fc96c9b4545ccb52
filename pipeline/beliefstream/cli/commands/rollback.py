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
    member: options.Member = None,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """Take a model back to a past snapshot."""
    from beliefstream.stream import fleets

    with model_store(context, model, broker, app, kafka_config, state) as whole:
        store = whole if member is None else whole.for_member(member)
        past, order = store.roll_back(position, member)
        learned = past.counts.learned if member is None else fleets.summary(past, member)["learned"]
        orders = [(store, order)]
        for part in whole.other_parts() if member is None else ():
            of_part, at = part.roll_back(part.position_by(past))
            orders.append((part, at))
            learned += of_part.counts.learned
        applied = all(part.wait_until_applied(at, wait) for part, at in orders)
    if as_json:
        return print_json({"to": position, "learned": learned, "position": order, "applied": applied})
    when = "is back" if applied else "will go back, once a service reaches the stored order,"
    who = f"model {quoted(model)}" if member is None else f"member {quoted(member)}"
    say(f"{who} {when} at position {position}, with {learned:,} cases learned")
