"""The fields that each command prints with `--json`, on a log that gives most of them something to hold."""

import json
import shlex
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from typer.testing import CliRunner

from beliefstream.cli import app
from tests.support.interface import NETWORK, fields, surprising_cases
from tests.support.interface.services import running
from tests.support.processes import eventually

# In this order, as some read what others wrote.
_ON_FILES = """
demo
simulate net.yaml -n 10 --out simulated.csv
init cases.jsonl --target flu --out drafted.yaml --arcs 1
check net.yaml cases.jsonl
check net.yaml records.jsonl --mapping mapping.yaml
convert net.yaml --out converted.json
params net.yaml
query net.yaml -e fever=high
query net.yaml -e fever=high --joint --target flu
query net.yaml -e fever=high --most-probable 2
explain net.yaml -e fever=high --target flu
trace net.yaml -e fever=high
score net.yaml cases.jsonl
replay net.yaml cases.jsonl --target flu --out learned.yaml
replay net.yaml cases.jsonl --target flu --trust learned --out judged.yaml
replay net.yaml cases.jsonl --target flu --fleet --out fleet.yaml
evaluate learned.yaml cases.jsonl --target flu
evaluate net.yaml cases.jsonl --target flu --learn --fleet
predict learned.yaml cases.jsonl --target flu --out diagnoses.csv
fit net.yaml cases.jsonl --restarts 1 --out fitted.yaml
audit net.yaml cases.jsonl
suggest net.yaml cases.jsonl
pool net.yaml learned.yaml --out pooled.yaml
revise net.yaml learned.yaml net.yaml --out revised.yaml
"""
_ON_A_SERVICE = """
export --model clinic --state . --out exported.yaml
snapshots --model clinic --state .
dead-letters --model clinic --state .
rollback --model clinic --state . --to 0 --wait 60
put net.yaml --model second --url URL
retire --model second --url URL
"""
_SEND = "send cases.jsonl --model clinic --url URL"


def printed_fields():
    with TemporaryDirectory() as folder, chdir(folder):
        count = _write_inputs()
        listing = {line: fields(*_run(line)) for line in _ON_FILES.strip().splitlines()}
        with running(Path(folder)) as service:
            listing[_SEND] = fields(*_run(_SEND, service.url))
            eventually(lambda: service.model()["snapshot_position"] == count)
            listing |= {line: fields(*_run(line, service.url)) for line in _ON_A_SERVICE.strip().splitlines()}
    return listing


def _write_inputs():
    """Returns the number of events in the log."""
    events = [{"member": f"site {at % 2}", "evidence": case} for at, case in enumerate(surprising_cases())]
    events += [{"evidence": {"flu": "mild"}}]
    shutil.copy(NETWORK, "net.yaml")
    Path("cases.jsonl").write_text("\n".join(map(json.dumps, events)))
    Path("records.jsonl").write_text('{"temperature": "high"}\n{"temperature": "tepid"}\n')
    Path("mapping.yaml").write_text("evidence: {fever: temperature}\n")
    return len(events)


def _run(line, url=""):
    done = CliRunner().invoke(app, [*shlex.split(line.replace("URL", url)), "--json"], catch_exceptions=False)
    return [json.loads(it) for it in done.stdout.splitlines()]
