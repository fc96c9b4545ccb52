"""Commands that say why."""

COMMANDS = ()
