"""Writes schemas/ from the models: `python -m tools.schemas`. A test fails while the folder is stale."""

import json
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from beliefstream.cases.events import CaseEvent
from beliefstream.io.mappings.schema import MappingFile
from beliefstream.io.networks.native_schema import NetworkFile
from beliefstream.service.http import openapi
from beliefstream.stream.outcomes import ExplainedResult, MappedDeadLetter
from beliefstream.stream.snapshot import Snapshot
from tools import asyncapi

FOLDER = Path(__file__).parent.parent / "schemas"
MODELS: dict[str, Any] = {
    "network": NetworkFile,
    "mapping": MappingFile,
    "case": CaseEvent,
    "result": ExplainedResult,
    "dead-letter": MappedDeadLetter,
    "snapshot": Snapshot,
}


def generate() -> dict[Path, str]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    documents = {f"{name}.schema": dialect | TypeAdapter(model).json_schema() for name, model in MODELS.items()}
    documents |= {"openapi": openapi.document(), "asyncapi": asyncapi.document()}
    return {FOLDER / f"{name}.json": json.dumps(it, indent=2) + "\n" for name, it in documents.items()}


if __name__ == "__main__":
    for path, text in generate().items():
        path.write_text(text, encoding="utf-8")
