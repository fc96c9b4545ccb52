"""The `retire` command."""

import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json, say
from beliefstream.common.errors import quoted


def retire(
    context: typer.Context,
    model: options.Model,
    url: options.ServiceUrl,
    token: options.Token = None,
    token_file: options.TokenFile = None,
    tls_ca: options.TlsCa = None,
    as_json: options.Json = False,
) -> None:
    """Stop serving a model, and keep all that it has learned."""
    from beliefstream.client.http_client import ServiceClient

    client = ServiceClient(url, model, options.token_of(context, token, token_file), tls_ca)
    answer = client.retire()
    if as_json:
        return print_json(answer)
    say(f"model {quoted(model)} is retired. `export` still gives it, and `put` brings it back")
