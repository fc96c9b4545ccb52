"""Version 2 of network files and snapshots, and a replay's bookmark. These samples are never regenerated.

All but the fleet's hold prior.yaml, with its blanks and learned trust, after the simulated events of events.jsonl.
"""

import json
import shutil

import numpy as np
import pytest

from beliefstream import load, predict
from beliefstream.network.blanks import unfolded
from beliefstream.stream.events import Command
from beliefstream.stream.processor import Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support import ROOT
from tests.support.feed import Feed
from tests.support.networks import bits
from tests.support.processes import run_json

FROZEN = ROOT / "tests" / "frozen" / "version-2"
EVENTS = [json.loads(line) for line in (FROZEN / "events.jsonl").read_text().splitlines()]


def test_a_saved_network_is_what_its_events_teach_and_keeps_its_calibration():
    feed, then = Feed(load(FROZEN / "prior.yaml")), load(FROZEN / "learned.yaml")
    feed.send(*EVENTS)
    np.testing.assert_allclose(unfolded(then).flat_parameters(), feed.processor.engine.flat_parameters(), atol=1e-12)
    own, calibrated = predict(then, [{"cough": "present"}])
    assert (then.trust, len(then.recorders)) == ("learned", 1) and not np.allclose(own["flu"], calibrated["flu"])


def test_a_snapshot_keeps_its_scores_runs_and_timed_pieces():
    feed = Feed(load(FROZEN / "prior.yaml"))
    feed.processor = Processor(feed.spec, Snapshot.from_bytes((FROZEN / "snapshot.json").read_bytes()))
    assert bits(unfolded(feed.processor.learner.network)) == bits(unfolded(load(FROZEN / "learned.yaml")))
    assert feed.processor.scorer.figures("flu")["cases"] == 41.5
    older = EVENTS[-1] | {"time": "2026-03-01T09:59:00Z", "evidence": {"fever": "absent"}}
    assert feed.outcomes(EVENTS[0] | {"id": "another"}, older) == ["held"]
    assert [case.evidence for case in feed.processor.snapshot().held] == [{"fever": "present"}]


def test_a_bookmark_is_resumed(tmp_path):
    shutil.copy(FROZEN / "out.partial.resume", tmp_path)
    arguments = FROZEN / "prior.yaml", FROZEN / "events.jsonl", "--out", tmp_path / "out.yaml"
    assert run_json("replay", *arguments, "--resume", "--close-held")["learned"] == 41


def test_a_fleets_snapshot_and_each_kind_of_order_are_read():
    """The fleet is the clinic, as it was put. `north` has 3 cases here, and another partition has sent 2."""
    feed = Feed()
    feed.processor = Processor(feed.spec, Snapshot.from_bytes((FROZEN / "fleet-snapshot.json").read_bytes()))
    flu = feed.processor.engine.members.network_of("north")["flu"].mean[0, 1]
    assert flu == pytest.approx((30 * (22.4 + 2) / (224 + 2) + 3) / 33)
    assert (feed.counts["learned"], feed.processor.status().members) == (5, 2)
    orders = map(Command, (FROZEN / "orders.jsonl").read_bytes().splitlines())
    assert feed.outcomes(*orders, {"evidence": {}}) == ["retired"]
    assert (feed.counts["learned"], feed.counts["undone"]) == (4, 3)
