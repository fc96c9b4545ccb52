"""Log records that programs can read too: each names its event, and carries its facts as fields."""

import logging
from typing import Any


class StructuredLogger:
    """A logger whose records carry the name of an `event` and its facts as `fields`.

    Each method's `message` is a `%` template over the fields. Users filter the logs by `name`, so a
    logger keeps its name when its module moves.
    """

    def __init__(self, name: str) -> None:
        self._logger = logging.getLogger(name)

    def info(self, event: str, message: str, **fields: Any) -> None:
        self._log(logging.INFO, event, message, fields)

    def warning(self, event: str, message: str, **fields: Any) -> None:
        self._log(logging.WARNING, event, message, fields)

    def error(self, event: str, message: str, **fields: Any) -> None:
        self._log(logging.ERROR, event, message, fields)

    def _log(self, level: int, event: str, message: str, fields: dict[str, Any]) -> None:
        self._logger.log(level, "%s", message % fields, extra={"event": event, **fields})
