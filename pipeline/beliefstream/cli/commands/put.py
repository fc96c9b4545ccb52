"""The `put` command."""

from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.output import print_json, say
from beliefstream.common.errors import quoted


def put(
    context: typer.Context,
    net: options.Net,
    url: options.ServiceUrl,
    model: Annotated[
        str | None, typer.Option("--model", metavar="NAME", help="In place of the file's `name`.")
    ] = None,
    accept_edits: options.AcceptEdits = False,
    keep_cases: options.KeepCases = False,
    ess: options.Ess = None,
    floor: options.Floor = None,
    token: options.Token = None,
    token_file: options.TokenFile = None,
    tls_ca: options.TlsCa = None,
    as_json: options.Json = False,
) -> None:
    """Add a model to a running service, or replace its network."""
    from beliefstream.client.http_client import ServiceClient
    from beliefstream.io.networks.native import to_json

    network = beliefstream.load(net, ess=ess, floor=floor)
    client = ServiceClient(
        url, model or network.name, options.token_of(context, token, token_file), tls_ca
    )
    answer = client.put(to_json(network).encode(), accept_edits=accept_edits, keep_cases=keep_cases)
    if as_json:
        return print_json(answer)
    when = (
        "has" if answer["applied"] else "will have, once it has learned the cases that are waiting,"
    )
    edited = (
        f", with {len(answer['changes']):,} of its families edited" if answer["changes"] else ""
    )
    say(f"model {quoted(answer['name'])} {when} the network of {net}{edited}")
