"""The `send` command."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json, progress, say, tell
from beliefstream.cli.stores import kafka_store
from beliefstream.errors import BeliefstreamError
from beliefstream.options import MAX_EVENT_BYTES

if TYPE_CHECKING:
    from beliefstream.case_logs.log_entry import Vocabulary
    from beliefstream.case_logs.logs import CaseLog

_EVENTS_PER_SEND = 2000

_BYTES_PER_SEND = 2**20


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
