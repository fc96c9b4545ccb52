"""The AsyncAPI document of the Kafka topics that other programs write or read."""

from typing import Any

from beliefstream import __version__
from beliefstream.cases.events import CaseEvent
from beliefstream.service.http.json_schemas import Components, Json
from beliefstream.service.kafka.topics import Topics
from beliefstream.stream.outcomes import ExplainedResult, MappedDeadLetter

_TOPICS = Topics("APP")
# For each channel: its topic, what the worker does with it, its message, and what that is.
_CHANNELS: dict[str, tuple[str, str, Any, str]] = {
    "cases": (_TOPICS.cases, "receive", CaseEvent, "A case to diagnose and learn, or a piece of one."),
    "results": (_TOPICS.results, "send", ExplainedResult, "A case's diagnosis, from before it was learned."),
    "deadLetters": (_TOPICS.dead_letters, "send", MappedDeadLetter, "An event that changed nothing, and why."),
}


def document() -> Json:
    components, channels, operations = Components(), {}, {}
    key = {"kafka": {"key": {"type": "string", "description": "The model's name."}}}
    for name, (topic, action, model, about) in _CHANNELS.items():
        channels[name] = {
            "address": topic.replace("APP", "{app}"),
            "parameters": {"app": {"description": "The worker's --app.", "default": "beliefstream"}},
            "messages": {name: {"summary": about, "payload": components.of(model), "bindings": key}},
        }
        operations[f"{action}{name[0].upper()}{name[1:]}"] = {
            "action": action,
            "channel": {"$ref": f"#/channels/{name}"},
        }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "beliefstream", "version": __version__, "license": {"name": "MIT"}},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": _as_draft_7(components.schemas)},
    }


def _as_draft_7(schema: Any) -> Any:
    """AsyncAPI's dialect has a list under `items` for a tuple."""
    if isinstance(schema, dict):
        return {"items" if key == "prefixItems" else key: _as_draft_7(it) for key, it in schema.items()}
    return list(map(_as_draft_7, schema)) if isinstance(schema, list) else schema
