"""Prints the listing of the beliefstream that is installed: `python -m tests.support.interface`."""

import yaml

from tests.support.interface.commands import commands
from tests.support.interface.library import library
from tests.support.interface.services import embedded_service, kafka, messages

listing = {
    "commands": commands(),
    "library": library(),
    "messages": messages(),
    "embedded service": embedded_service(),
    "kafka": kafka(),
}
print(yaml.safe_dump(listing, default_flow_style=None, sort_keys=False, width=120, allow_unicode=True), end="")
