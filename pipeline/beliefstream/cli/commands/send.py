"""The `send` command."""

import shlex
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from beliefstream.cli import options
from beliefstream.cli.headings import Heading
from beliefstream.cli.output import print_json, progress, say, tell
from beliefstream.cli.stores import kafka_store
from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.logs.log_entry import MEMBER

if TYPE_CHECKING:
    from beliefstream.client.sending import Sending
    from beliefstream.io.logs.log_entry import Vocabulary
    from beliefstream.io.logs.logs import CaseLog


def send(
    context: typer.Context,
    cases: options.Cases,
    model: options.Model,
    url: Annotated[
        str | None,
        options.setting(
            "--url", "A running service's address.", metavar="URL", heading=Heading.HTTP
        ),
    ] = None,
    token: options.Token = None,
    token_file: options.TokenFile = None,
    tls_ca: options.TlsCa = None,
    rate: Annotated[
        int | None, typer.Option("--rate", metavar="N", min=1, help="Send N events a second.")
    ] = None,
    run: Annotated[
        str | None,
        typer.Option(
            "--run", metavar="NAME", help="Count each row once among all sends of this name."
        ),
    ] = None,
    again: Annotated[
        bool, typer.Option("--again", help="Start afresh, though an earlier send is unfinished.")
    ] = False,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    mapping: options.Mappings = None,
    by: options.By = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Feed a case log to a service. After a failure, the same command goes on."""
    over_http = options.only_one(context, required=True, broker=broker, url=url) == "url"

    from beliefstream.cases.events import MAX_ID_LENGTH
    from beliefstream.client.http_client import ServiceClient
    from beliefstream.client.journal import open_journal
    from beliefstream.client.sending import Destination, Sending
    from beliefstream.common.files import is_unicode
    from beliefstream.io.logs.logs import open_log

    if run is not None and again:
        context.fail("Give only one of --run or --again.")
    if run is not None and not (0 < len(run) <= MAX_ID_LENGTH and is_unicode(run)):
        context.fail(f"--run takes a name of 1 to {MAX_ID_LENGTH} characters.")

    vocabulary: Vocabulary | None
    with ExitStack() as stack:
        if over_http and url:
            client = ServiceClient(url, model, options.token_of(context, token, token_file), tls_ca)
            destination = Destination(client.address, client.send)
            vocabulary = client.vocabulary()
        else:
            store = stack.enter_context(kafka_store(broker, app, kafka_config, model))
            destination = Destination(f"{app} at {broker}", store.send)
            vocabulary = store.prepare_to_send()
        log_options = options.log_options(
            columns, encoding, decimal, sheet, mapping, model, by or MEMBER
        )
        open_cases = partial(open_log, cases, vocabulary, log_options)
        journal = stack.enter_context(open_journal(cases, model, sheet))
        sending = Sending(journal, destination, run, again=again)
        if sending.needs_comparing:
            with open_cases() as log:
                sending.require_same_start(log, str(cases))
        log = stack.enter_context(open_cases())
        _tell_of_resuming(sending)
        try:
            report = stack.enter_context(progress("sending", log.share_read))
            sending.send(log, source=str(cases), rate=rate, tell=tell, report=report)
        except BaseException:
            _tell_of_stopping(sending, log, str(cases), has_journal=journal.path is not None)
            raise
    if not sending.sent and not sending.sent_before:
        raise BeliefstreamError(f"{cases}: it holds no case that could be sent. Check the path")
    _print_counts(sending, model, as_json)


def _print_counts(sending: "Sending", model: str, as_json: bool) -> None:
    sent = sending.sent
    before = sending.sent_before
    unreadable = sending.unreadable
    if as_json:
        print_json(
            {
                "sent": sent,
                "sent_before": before,
                "unreadable": unreadable,
                "run": sending.progress.run,
            }
        )
    else:
        say(
            f"sent {sent:,} events to {model}"
            + (f", after {before:,} in an earlier send" if before else "")
            + (f", and left out {unreadable:,} unreadable ones" if unreadable else "")
        )


def _tell_of_resuming(sending: "Sending") -> None:
    earlier = sending.earlier
    if earlier:
        tell(
            f"going on with an unfinished send to {earlier.destination}. --again would start afresh"
        )
        if earlier.destination != sending.progress.destination:
            tell(
                "the address differs, so all is sent, and the model drops what it has. "
                "If that was another service, "
                f"finish the send there with --run {shlex.quote(earlier.run)}"
            )


def _tell_of_stopping(sending: "Sending", log: "CaseLog", source: str, has_journal: bool) -> None:
    if not sending.has_begun:
        return
    stored = sending.sent + sending.sent_before
    if stored:
        place = log.place(sending.progress.confirmed)
        tell(
            f"stopped: {stored:,} events, up to {place} of {source}, are confirmed as stored, "
            "and more may be"
        )
    named = f"--run {shlex.quote(sending.progress.run)}"
    how = (
        f"run the same command again, or on another machine add {named}"
        if has_journal
        else f"send it with {named}"
    )
    tell(f"to go on, keep the input whole and {how}. No row will count twice")
