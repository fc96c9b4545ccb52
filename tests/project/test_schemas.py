import json

import jsonschema
import pytest
import yaml

from beliefstream import load
from beliefstream.io.networks.native import to_document
from beliefstream.stream.events import Event
from beliefstream.stream.outcomes import serialize
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support import CLINIC, PUMP
from tests.support.outcomes import each
from tools import schemas


def validate(name, value):
    jsonschema.validate(value, json.loads((schemas.FOLDER / f"{name}.schema.json").read_text()))


def test_the_committed_schemas_are_those_of_the_models():
    assert {path: path.read_text() for path in schemas.FOLDER.iterdir()} == schemas.generate(), "run `make schemas`"


def test_what_is_read_and_written_fits_the_schemas():
    event = {
        "id": "c",
        "time": "2026-03-01T09:30:00Z",
        "evidence": {"fever": ["high"], "test": {"positive": 0.8}, "flu": None},
    }
    processor = Processor(ModelSpec(load(CLINIC), targets=("flu",)))
    result, letter = each(processor.process([Event(0, json.dumps(event).encode()), Event(1, b"\xff")]))
    validate("case", event)
    validate("result", json.loads(serialize(result)))
    validate("dead-letter", json.loads(serialize(letter)))
    validate("snapshot", json.loads(processor.snapshot().to_bytes()))
    validate("network", yaml.safe_load(CLINIC.read_text()))
    validate("network", to_document(load(PUMP)))


@pytest.mark.parametrize("event", [{}, {"evidence": {"test": {"positive": -1}}}, {"evidence": {}, "open": "yes"}])
def test_the_case_schema_refuses_what_the_worker_would(event):
    with pytest.raises(jsonschema.ValidationError):
        validate("case", event)
