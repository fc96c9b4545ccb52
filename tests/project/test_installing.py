"""A fresh install works, the lock agrees with the package, and a library that is broken gets one line."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from beliefstream import load
from beliefstream.common.broken_imports import describe_broken_import
from beliefstream.service.kafka.topics import Topics
from tests.project.test_docs import blocks
from tests.support import CLINIC, ROOT, kafka
from tests.support.networks import bits
from tests.support.processes import run

LOCK = (ROOT / "requirements.lock").read_text()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def installed(source, folder):
    """The command in a new environment, with whatever pip resolves today: the lock is not used."""

    def call(*command):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
        (requirement,) = folder.glob("*.whl")
    elif shutil.which("git") and (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    call(sys.executable, "-m", "venv", "environment")
    call(folder / "environment/bin/pip", "install", "--quiet", "--no-compile", requirement)
    return [folder / "environment/bin/beliefstream"]


@pytest.mark.packaging
@pytest.mark.kafka
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_a_fresh_install_runs_the_demo_and_the_readmes_kafka_commands(
    source, tmp_path, monkeypatch, broker, app, start_service
):
    for name in ("PYTHONPATH", "PIP_CONSTRAINT"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("BELIEFSTREAM_APP", app)
    fresh = {"command": installed(source, tmp_path), "cwd": tmp_path}
    assert "the mean error fell from" in run("demo", **fresh).stdout

    run("simulate", CLINIC, "-n", 500, "--missing", 0.3, "--out", "cases.csv", **fresh)
    run("init", "cases.csv", "--target", "flu", "--out", "start.yaml", **fresh)
    (block,) = (it for it in blocks("README.md", "sh") if "--broker" in it)
    lines = block.replace("127.0.0.1:9092", broker).splitlines()
    serve, send, export, scrape = (shlex.split(line, comments=True) for line in lines)

    worker = start_service(*serve[2:], **fresh)
    run(*send[1:], **fresh)
    worker.wait_for("start", learned=500)
    run(*export[1:], **fresh)
    run("replay", "start.yaml", "cases.csv", "--out", "replayed.yaml", **fresh)
    assert bits(load(tmp_path / export[-1])) == bits(load(tmp_path / "replayed.yaml"))
    assert b"model/start" in {record.key() for record in kafka.consume(broker, Topics(app).changelog)}
    assert "127.0.0.1:6066/metrics" in scrape and 0 < worker.metric(scrape[-1], model="start") < 0.1


def test_the_lock_pins_every_requirement_within_its_range_and_names_no_host():
    pins = [Requirement(line) for line in LOCK.splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"==[\w.]+", str(pin.specifier)) for pin in pins) and "/" not in LOCK
    extras = (line for lines in PROJECT["optional-dependencies"].values() for line in lines)
    for needed in map(Requirement, [*PROJECT["dependencies"], *extras]):
        versions = [str(pin.specifier)[2:] for pin in pins if pin.name == canonicalize_name(needed.name)]
        fits = versions and all(version in needed.specifier for version in versions)
        assert fits or needed.name == "beliefstream", f"{needed} is not in the lock. Run: make lock"


def test_every_cap_has_its_reason_beside_it():
    capped = [line for line in (ROOT / "pyproject.toml").read_text().splitlines() if re.search(r'"[\w-]+>=.*,<', line)]
    assert any("aiokafka" in line for line in capped) and all("  # " in line for line in capped)


ON_KAFKA = ["serve", CLINIC, "--broker", "127.0.0.1:1", "--port", 0]


@pytest.mark.parametrize(
    ("library", "body", "arguments"),
    [
        ("typer", "raise AttributeError('no such thing')", ["--version"]),
        ("orjson", "import no_such_thing", ["params", CLINIC]),
        ("numpy", "raise OSError('no such thing:\\n  over two lines')", ["params", CLINIC]),
        ("pythonjsonlogger", "", [*ON_KAFKA, "--log-format", "json"]),
        ("faust", "raise RuntimeError('no such thing')", ON_KAFKA),
    ],
)
def test_a_library_that_cannot_be_imported_gets_one_line_with_the_remedy(tmp_path, library, body, arguments):
    (tmp_path / f"{library}.py").write_text(body)
    (line,) = run(*arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)}, status=1).stderr.splitlines()
    assert line.startswith(f"error: cannot import {library} (") and "pip install -c requirements.lock ." in line


def test_an_aiokafka_that_faust_cannot_use_is_found_before_any_broker_is_asked():
    """aiokafka 0.15 dropped this function."""
    program = "import aiokafka.util as it; del it.parse_kafka_version; from beliefstream.cli import main; main()"
    (line,) = run(*ON_KAFKA, command=[sys.executable, "-c", program], status=1).stderr.splitlines()
    assert line.startswith("error: cannot import faust (ImportError:") and "'aiokafka.util'" in line


@pytest.mark.parametrize("statement", ["from beliefstream import no_such_thing", "import numpy; numpy.zeros(-1)"])
def test_a_fault_of_our_own_is_not_blamed_on_a_library(statement):
    with pytest.raises((ImportError, ValueError)) as raised:
        exec(statement, {"__name__": "beliefstream.cli"})
    assert describe_broken_import(raised.value) is None
