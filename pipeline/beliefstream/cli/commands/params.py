"""The `params` command."""

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.output import describe_given, print_json, print_table


def params(
    net: options.Net,
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    as_json: options.Json = False,
) -> None:
    """Print the mean and σ of every state of every row."""
    parameters = beliefstream.parameters(beliefstream.load(net, ess=ess, floor=floor, blank=blank))
    if as_json:
        return print_json([parameter._asdict() for parameter in parameters])
    rows = [
        (row.node, describe_given(row.given), row.state, f"{row.mean:.6g}", f"{row.sigma:.3g}")
        for row in parameters
    ]
    print_table(("node", "given", "state", "mean", "σ"), rows, numbers=2)
