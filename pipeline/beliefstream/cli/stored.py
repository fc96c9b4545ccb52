"""Commands that feed a service or work on what it has stored."""

import base64
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import orjson
import typer

from beliefstream.cli import options
from beliefstream.cli.logging_setup import configure_logging
from beliefstream.cli.output import print_json, print_table, progress, say, tell
from beliefstream.errors import BeliefstreamError, quoted
from beliefstream.options import MAX_EVENT_BYTES

if TYPE_CHECKING:
    from beliefstream.case_logs.log_entry import Vocabulary
    from beliefstream.case_logs.logs import CaseLog
    from beliefstream.runtime.kafka.store import KafkaStore
    from beliefstream.runtime.stores import ModelStore

_EVENTS_PER_SEND = 2000
_BYTES_PER_SEND = 2**20


def kafka_store(broker: str | None, app: str, config: Path | None, model: str) -> AbstractContextManager["KafkaStore"]:
    from beliefstream.runtime.kafka.cluster import Cluster
    from beliefstream.runtime.kafka.store import open_kafka_store
    from beliefstream.runtime.kafka.topics import Topics

    configure_logging()
    return open_kafka_store(Cluster.parse(broker or "", config), Topics(app), model)


def _store(
    context: typer.Context, model: str, broker: str | None, app: str, config: Path | None, state: Path | None
) -> AbstractContextManager["ModelStore"]:
    if options.only_one(context, required=True, broker=broker, state=state) == "state" and state:
        from beliefstream.runtime.embedded.store import open_folder_store

        return open_folder_store(state, model)
    return kafka_store(broker, app, config, model)


def send(
    context: typer.Context,
    cases: options.Cases,
    model: options.Model,
    url: Annotated[str | None, options.setting("--url", "A running service's address.", metavar="URL")] = None,
    token: options.Token = None,
    token_file: options.TokenFile = None,
    rate: Annotated[int | None, typer.Option("--rate", metavar="N", min=1, help="Send N events a second.")] = None,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Feed a case log to a service."""
    over_http = options.only_one(context, required=True, broker=broker, url=url) == "url"

    from beliefstream.case_logs.logs import open_log
    from beliefstream.runtime.http_client import ServiceClient

    vocabulary: Vocabulary | None
    with ExitStack() as stack:
        if over_http and url:
            client = ServiceClient(url, model, options.token_of(context, token, token_file))
            deliver, vocabulary = client.send, client.vocabulary()
        else:
            store = stack.enter_context(kafka_store(broker, app, kafka_config, model))
            deliver, vocabulary = store.send, store.prepare_to_send()
        log = stack.enter_context(open_log(cases, vocabulary, options.log_options(columns, encoding, decimal, sheet)))
        report = stack.enter_context(progress("sending", log.share_read))
        sent, unreadable = _deliver(log, str(cases), deliver, report, rate)
    if not sent:
        raise BeliefstreamError(f"{cases}: it holds no case that could be sent. Check the path")
    if as_json:
        print_json({"sent": sent, "unreadable": unreadable})
    else:
        say(
            f"sent {sent:,} events to {model}"
            + (f", and left out {unreadable:,} unreadable ones" if unreadable else "")
        )


def _deliver(
    log: "CaseLog",
    source: str,
    deliver: Callable[[Sequence[bytes]], None],
    report: Callable[[int], None],
    rate: int | None,
) -> tuple[int, int]:
    from beliefstream.case_logs.log_entry import Unreadable, too_large
    from beliefstream.stream.events import payload_bytes

    batch: list[bytes] = []
    sent = unreadable = size = position = 0
    confirmed, due = "", time.monotonic()
    most = min(max(rate // 10, 1), _EVENTS_PER_SEND) if rate else _EVENTS_PER_SEND

    def flush() -> None:
        nonlocal sent, size, confirmed, due
        if rate:
            due = max(due + len(batch) / rate, time.monotonic())
            time.sleep(max(due - time.monotonic(), 0))
        deliver(batch)
        sent, size, confirmed = sent + len(batch), 0, log.place(position)
        batch.clear()
        report(sent)

    try:
        for position, payload in log.entries:
            data = payload_bytes(payload)
            if isinstance(payload, Unreadable) or len(data) > MAX_EVENT_BYTES:
                unreadable += 1
                cause = payload.error if isinstance(payload, Unreadable) else too_large()
                tell(f"not sent: {source}: {log.place(position)}: {cause}")
                continue
            batch.append(data)
            size += len(data)
            if len(batch) >= most or size >= _BYTES_PER_SEND:
                flush()
        if batch:
            flush()
    except BaseException:
        if sent:
            tell(f"stopped: {sent:,} events, up to {confirmed} of {source}, are confirmed as stored")
        raise
    return sent, unreadable


def export(
    context: typer.Context,
    model: options.Model,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)],
    position: Annotated[int | None, typer.Option("--at", metavar="POSITION", help="Take this past snapshot.")] = None,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """Write a model's newest snapshot as a network file."""
    from beliefstream.network_files.formats import write_network

    with _store(context, model, broker, app, kafka_config, state) as store:
        snapshot = store.newest() if position is None else store.snapshot_at(position)
    write_network(snapshot.network(), out)
    if as_json and str(out) != "-":
        print_json({"model": model, **snapshot.summary()})
    elif str(out) != "-":
        say(f"wrote {model} to {out}: {snapshot.counts.learned:,} cases learned, at position {snapshot.position}")


def snapshots(
    context: typer.Context,
    model: options.Model,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """List the past snapshots that a model can go back to."""
    with _store(context, model, broker, app, kafka_config, state) as store:
        history = store.history()
    if as_json:
        return print_json([snapshot.summary() for snapshot in history])
    rows = [
        (
            f"{it.time:%Y-%m-%d %H:%M:%S}",
            str(it.position),
            f"{it.counts.learned:,}",
            f"{it.counts.recent_log_loss:.4f}",
        )
        for it in history
    ]
    print_table(("time (UTC)", "position", "learned", "recent log loss"), rows, numbers=3)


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
    with _store(context, model, broker, app, kafka_config, state) as store:
        past, order = store.roll_back(position)
        applied = store.wait_until_applied(order, wait)
    if as_json:
        return print_json({"to": position, "learned": past.counts.learned, "position": order, "applied": applied})
    when = "is back" if applied else "will go back, once a service reaches the stored order,"
    say(f"model {quoted(model)} {when} at position {position}, with {past.counts.learned:,} cases learned")


def dead_letters(
    context: typer.Context,
    model: options.Model,
    events: Annotated[bool, typer.Option("--events", help="Print only the events, to correct and `send`.")] = False,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """Print a model's rejected events and their reasons, as JSON Lines."""
    if events and as_json:
        context.fail("Give only one of --events or --json.")
    with _store(context, model, broker, app, kafka_config, state) as store:
        if as_json:
            return print_json([orjson.loads(letter) for letter in store.dead_letters()])
        for letter in store.dead_letters():
            line = b" ".join(base64.b64decode(orjson.loads(letter)["value_base64"]).splitlines()) if events else letter
            sys.stdout.buffer.write(line + b"\n")


COMMANDS = (send, export, snapshots, rollback, dead_letters)
