"""The parts of a listing, and the function that lists each."""

from tests.support.interface.commands import commands
from tests.support.interface.files import files
from tests.support.interface.library import integrations, library
from tests.support.interface.printed import printed_fields
from tests.support.interface.services import embedded_service, fleet_service, kafka, messages

LISTERS = {
    "commands": commands,
    "json": printed_fields,
    "files": files,
    "library": library,
    "integrations": integrations,
    "messages": messages,
    "embedded service": embedded_service,
    "fleet service": fleet_service,
    "kafka": kafka,
}
