"""The inputs of a frozen release, and the files that its commands write from them. All cases are simulated."""

import gzip
import json
import shutil

import yaml

from beliefstream import load, simulate
from tests.support import CLINIC, ROOT
from tests.support.networks import write_events
from tests.support.processes import run

MAPPED_TOPIC = "frozen.visits"
MEMBERS = ["north", "south", "east", "west", "harbour"]
#: What each learned file was replayed with. The last has every key of version 2 that learning writes.
REPLAYS = {
    "plain": ["clinic.yaml"],
    "sure": ["sure.yaml"],
    "gaussian": ["clinic.yaml", "--rule", "gaussian"],
    "faded": ["clinic.yaml", "--window", 100],
    "pool": ["sites.yaml"],
    "judged": ["clinic.yaml", "--trust", "learned", "--blank", "informative", "--target", "flu", "--calibrate"],
}
# No Dirichlet has the σs of `fever`.
_SURE = """\
name: sure
nodes:
  - {name: flu, states: [absent, present], ess: 500, rows: [{p: {present: 0.3}}]}
  - {name: test, states: [negative, positive], ess: 500, rows: [{p: {positive: 0.3}}]}
  - name: fever
    states: [absent, mild, high]
    rows: [{p: {mild: {mean: 0.3, sigma: 0.02}, high: {mean: 0.3, sigma: 0.002}}}]
"""


def write_inputs(inputs):
    """`sites` is a fleet, `ward` learns its trust and its blanks, and `sure` is within the paper's eq. 5."""
    inputs.mkdir()
    shutil.copy(CLINIC, inputs / "clinic.yaml")
    (inputs / "sure.yaml").write_text(_SURE)
    shutil.copy(ROOT / "tests" / "frozen" / "version-2" / "prior.yaml", inputs / "ward.yaml")
    sites = yaml.safe_load(CLINIC.read_text()) | {"version": 2, "name": "sites", "fleet": {"worth": 20}}
    (inputs / "sites.yaml").write_text(yaml.safe_dump(sites, sort_keys=False, allow_unicode=True))
    mapping = {"version": 1, "topic": MAPPED_TOPIC, "model": "clinic", "evidence": {"fever": "signs.fever"}}
    (inputs / "mapping.yaml").write_text(yaml.safe_dump(mapping, sort_keys=False))
    (inputs / "unfinished.csv").write_text("fever\n" + "high\nmild\nabsent\n" * 15)

    cases = simulate(load(CLINIC), 120, missing=0.2, seed=1)
    events = [{"id": at, "member": MEMBERS[at % len(MEMBERS)], "evidence": case} for at, case in enumerate(cases)]
    write_events(inputs / "events.jsonl", events)


def read_events(inputs):
    return [json.loads(line) for line in (inputs / "events.jsonl").read_text().splitlines()]


def freeze_files(folder, scratch):
    inputs, learned = folder / "inputs", folder / "learned"
    learned.mkdir()
    for name, (network, *options) in REPLAYS.items():
        members = ["--members-out", scratch / "members"] if name == "pool" else []
        run("replay", inputs / network, inputs / "events.jsonl", *options, *members, "--out", learned / f"{name}.yaml")
    shutil.copy(scratch / "members" / "member-north.yaml", learned / "member.yaml")

    # A log that is cut short leaves a bookmark.
    packed = gzip.compress((inputs / "events.jsonl").read_bytes())
    (cut := scratch / "cut.jsonl.gz").write_bytes(packed[: len(packed) * 3 // 4])
    run("replay", inputs / "clinic.yaml", cut, "--out", scratch / "out.yaml", status=1)
    shutil.copy(scratch / "out.partial.resume", folder)
