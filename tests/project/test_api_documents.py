"""The documents in schemas/ pass their standards' own schemas."""

import json
import os
import shutil
import subprocess

import jsonschema
import openapi_spec_validator
import pytest

from tools import schemas


def test_the_openapi_document_is_valid():
    openapi_spec_validator.validate(json.loads((schemas.FOLDER / "openapi.json").read_text()))


def test_the_asyncapi_document_is_valid(tmp_path):
    if not (npm := shutil.which("npm")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("AsyncAPI's schema comes from npm, which is missing")
    options = ["--prefix", tmp_path, "--prefer-offline", "--ignore-scripts", "--no-audit", "--silent"]
    subprocess.run([npm, "install", *options, "@asyncapi/specs@6.11.1"], check=True)
    standard = (tmp_path / "node_modules/@asyncapi/specs/schemas/3.0.0-without-$id.json").read_text(encoding="utf-8")
    validator = jsonschema.Draft7Validator(json.loads(standard))
    document = json.loads((schemas.FOLDER / "asyncapi.json").read_text())
    validator.validate(document)
    document["operations"]["receiveCases"]["action"] = "listen"
    assert not validator.is_valid(document)
