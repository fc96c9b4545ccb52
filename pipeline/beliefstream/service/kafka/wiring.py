"""Another name for `context.py`, under which `outbox.py` and `forwarding.py` import it."""

from beliefstream.service.kafka.context import WorkerContext

__all__ = ["WorkerContext"]
