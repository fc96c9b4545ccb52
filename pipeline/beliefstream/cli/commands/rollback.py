"""The `rollback` command."""

from typing import Annotated

import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json, say, tell
from beliefstream.cli.stores import model_store
from beliefstream.common.errors import quoted

_NOT_IN_EVERY_LOG = (
    "warning: the order waits behind earlier events. Until it is applied, "
    "a case that is written to another partition "
    "than the model's home may be undone with them. `send`, "
    "posts and partitioner=murmur2_random write to the home"
)


def rollback(
    context: typer.Context,
    model: options.Model,
    position: Annotated[
        int, typer.Option("--to", metavar="POSITION", help="A position that `snapshots` lists.")
    ],
    wait: Annotated[
        float, typer.Option("--wait", min=0, help="Seconds to wait for a service to apply it.")
    ] = 15,
    member: options.Member = None,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """Take a model back to a past snapshot."""
    from beliefstream.stream import fleets

    with model_store(context, model, broker, app, kafka_config, state) as store:
        if member is None:
            cut, command_position, is_in_every_log = store.roll_back(position)
            learned = cut.counts.learned
            applied = store.wait_until_applied(command_position, wait, cut.parts)
            if not (applied or is_in_every_log):
                tell(_NOT_IN_EVERY_LOG)
        else:
            store = store.for_member(member)
            past, command_position = store.roll_back_member(position, member)
            learned = fleets.summary(past, member)["learned"]
            applied = store.wait_until_applied(command_position, wait)
        undo = (
            store.position_before(command_position, of_member=member is not None)
            if applied
            else None
        )
    if as_json:
        return print_json(
            {
                "to": position,
                "learned": learned,
                "position": command_position,
                "applied": applied,
                "undo": undo,
            }
        )
    when = "is back" if applied else "will go back, once a service reaches the stored order,"
    who = f"model {quoted(model)}" if member is None else f"member {quoted(member)}"
    way_back = "" if undo is None else f". To undo this, roll back to {undo}"
    say(f"{who} {when} at position {position}, with {learned:,} cases learned{way_back}")
