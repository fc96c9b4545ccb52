"""Edits, rollbacks, shutdowns and dead letters, on both kinds of service."""

from datetime import UTC, datetime, timedelta

import pytest

from beliefstream import Learner, load
from beliefstream.stream.history_slots import slots_due
from tests.support import CLINIC
from tests.support.events import accounted, messy_stream
from tests.support.networks import bits, write_events
from tests.support.processes import run, run_json

GOOD, POISON = {"evidence": {"flu": "absent", "fever": "mild", "test": "negative"}}, {"evidence": {"test": "positive"}}


def learned_from(events, network=None):
    learner = Learner(network or load(CLINIC))
    learner.learn_many(event["evidence"] for event in events)
    return learner.network


def live(service, tmp_path):
    (tmp_path / "live.json").write_text(service.request("/models/clinic").text)
    return load(tmp_path / "live.json")


def test_an_edited_network_is_refused_until_the_edit_is_accepted(start_service, storage, tmp_path):
    service = start_service(CLINIC, *storage, "--snapshot-interval", "1h")
    for count in (1, 2):
        service.post_lines("clinic", [GOOD])
        service.wait_until(lambda count=count: service.models()["clinic"]["learned"] == count)
    service.stop()  # only SIGTERM's own snapshot can hold the second case

    (edited := tmp_path / "edited.yaml").write_text(CLINIC.read_text().replace("0.05", "0.07"))
    refusing = start_service(edited, *storage, wait=False)
    assert refusing.exit_status() == 1 and "its 2 cases were learned with: 'test' has another prior" in refusing.log

    start_service(edited, *storage, "--accept-edits").kill()
    flu, _, fever = bits(learned_from([GOOD] * 2))
    assert bits(live(start_service(edited, *storage), tmp_path)) == [flu, bits(load(edited))[1], fever]


def test_a_rollback_survives_a_crash_and_can_itself_be_undone(start_service, storage, tmp_path):
    model = ["--model", "clinic", *storage]
    service = start_service(CLINIC, *storage)
    service.post_lines("clinic", [POISON] * 30)
    service.wait_for("clinic", learned=30)
    service.kill()
    assert {(0, 0), (30, 30)} <= {(it["position"], it["learned"]) for it in run_json("snapshots", *model)}
    assert "no snapshot at position 999" in run("rollback", *model, "--to", 999, status=1).stderr
    assert run_json("rollback", *model, "--to", 0, "--wait", 0)["applied"] is False

    # This service applies the command and is killed, with or without a snapshot of it.
    service = start_service(CLINIC, *storage, "--snapshot-interval", "1h")
    service.post_lines("clinic", [GOOD] * 5)
    service.wait_until(lambda: service.models()["clinic"]["learned"] == 5)
    service.kill()
    service = start_service(CLINIC, *storage)
    assert service.wait_for("clinic", position=36)["undone"] == 30
    assert bits(live(service, tmp_path)) == bits(learned_from([GOOD] * 5))

    assert run_json("rollback", *model, "--to", 30, "--wait", 90)["applied"] is True
    assert bits(live(service, tmp_path)) == bits(learned_from([POISON] * 30))


def test_the_history_is_bounded_and_reaches_back_a_month():
    now, kept = datetime(2026, 1, 1, tzinfo=UTC), {}
    for _ in range(200_000):
        previous, now = now, now + timedelta(seconds=20)
        kept |= dict.fromkeys(slots_due(previous, now), now)
    ages = sorted(now - time for time in kept.values())
    assert len(kept) == 114 and ages[0] <= timedelta(minutes=1) and ages[-1] >= timedelta(days=29)


def test_dead_letters_are_corrected_and_sent_again(start_service, storage, tmp_path):
    service = start_service(CLINIC, *storage)
    service.request("/models/clinic/cases", b'{\n "id": "a",\n "evidence": {"fever": "hihg"}\n}')
    service.wait_for("clinic", rejected=1)
    corrected = run("dead-letters", "--model", "clinic", *storage, "--events").stdout.replace("hihg", "high")
    run("send", "-", "--model", "clinic", "--url", service.url, input=corrected)
    service.wait_for("clinic", learned=1)
    assert bits(live(service, tmp_path)) == bits(learned_from([{"evidence": {"fever": "high"}}]))


def test_every_one_of_many_bad_and_good_events_is_accounted_for_as_in_replay(start_service, storage, tmp_path):
    events = list(messy_stream(load(CLINIC), 24_000, seed=1, bad=0.5))
    service = start_service(CLINIC, *storage)
    for start in range(0, len(events), 4000):
        assert service.post_lines("clinic", events[start : start + 4000]).status == 202
    entry = service.wait_for("clinic", position=len(events))
    assert accounted(entry) == len(events) and entry["rejected"] > 10_000
    assert min(entry[fate] for fate in ("learned", "held", "merged", "dropped", "diagnosed")) > 0

    replayed = run_json("replay", CLINIC, write_events(tmp_path / "log.jsonl", events), "--out", tmp_path / "out.yaml")
    shared = (replayed.keys() & entry.keys()) - {"evaluation"}  # the service scores the roots, and replay nothing
    assert {name: replayed[name] for name in shared} == {name: entry[name] for name in shared}
    assert bits(live(service, tmp_path)) == bits(load(tmp_path / "out.yaml"))


@pytest.mark.kafka
def test_a_range_of_the_topic_is_replayed_under_another_prior(start_service, on_kafka, tmp_path, apache_kafka):
    apache_kafka("true end offsets")
    events, service = [GOOD] * 4 + [POISON] * 4, start_service(CLINIC, *on_kafka)
    service.post_lines("clinic", events)
    service.wait_for("clinic", learned=8)
    out = tmp_path / "out.yaml"
    assert (
        run_json("replay", CLINIC, *on_kafka, "--from-offset", 2, "--to-offset", 7, "--ess", 3, "--out", out)["learned"]
        == 5
    )
    assert bits(load(out)) == bits(learned_from(events[2:7], load(CLINIC, ess=3)))
    run("replay", CLINIC, *on_kafka, "--out", out)
    assert bits(load(out)) == bits(live(service, tmp_path)) == bits(learned_from(events))
