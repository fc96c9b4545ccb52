"""Everything that a worker writes fits topics with Kafka's default limit of 1 MB."""

import base64
import json
import signal

import pytest

from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.service.kafka.topics import home_partition
from tests.support import ROOT, faulty, kafka
from tests.support.networks import bits, root
from tests.support.processes import eventually, run_json
from tests.support.trial import JAVA_HASH, Trial, large_document

pytestmark = pytest.mark.kafka


@pytest.fixture
def trial(broker, app, tmp_path, apache_kafka):
    """A model whose snapshot passes the limit."""
    apache_kafka("compaction and limits on size")
    trial = Trial(broker, app, tmp_path, ["large"], document=large_document())
    topics = trial.topics
    kafka.create_topics(broker, [topics.cases, topics.results, topics.dead_letters])
    kafka.create_topics(broker, topics.compacted, cleanup_policy="compact")
    return trial


def test_a_split_snapshot_survives_a_crash_between_its_parts_and_compaction(trial, start_service):
    changelog, home = trial.topics.changelog, home_partition("large", 4)
    worker = start_service(*trial.arguments)
    for _ in range(2):
        trial.feed(100, **JAVA_HASH)
        trial.check(worker)
    worker.stop()
    assert len(trial.newest("large").to_bytes()) > 2**20

    def crash_while_saving(fault):
        trial.feed(100, **JAVA_HASH)
        worker = start_service(*trial.arguments, command=faulty.command(fault), cwd=ROOT, wait=False)
        assert worker.exit_status() == -signal.SIGKILL

    crash_while_saving("die-before-deleting-parts")
    saved = trial.newest("large").position
    assert 200 < saved <= 300  # a batch ends when its time is up, so it may not hold all hundred
    crash_while_saving("die-between-parts")

    def parts_after_compaction():
        client = kafka.producer(trial.broker)
        client.produce(changelog, b"closes a segment", b"other", partition=home)
        assert client.flush(60) == 0
        records = kafka.consume(trial.broker, changelog)
        return sum(it.key().startswith(b"part/") and it.value() is not None for it in records)

    kafka.configure(trial.broker, changelog, segment_ms=100, min_cleanable_dirty_ratio=0)
    eventually(lambda: parts_after_compaction() == 3 + 3 + 2)
    assert trial.newest("large").position == saved
    trial.check(start_service(*trial.arguments))
    eventually(lambda: parts_after_compaction() == 3)  # what the crashes left is deleted too
    trial.check_results()


def test_a_large_snapshot_is_kept_in_the_history_and_rolled_back_to(trial, start_service):
    model, worker = ["--model", "large", *trial.route], start_service(*trial.arguments)
    prior = trial.newest("large")
    trial.feed(100, **JAVA_HASH)
    trial.check(worker)
    learned = trial.newest("large")
    assert run_json("rollback", *model, "--to", 0, "--wait", 120)["applied"]
    assert bits(trial.newest("large").network()) == bits(prior.network()) != bits(learned.network())
    worker.kill()

    assert not run_json("rollback", *model, "--to", 100, "--wait", 0)["applied"]
    entry = start_service(*trial.arguments).wait_for("large", learned=learned.counts.learned)
    assert entry["rejected"] == learned.counts.rejected
    assert bits(trial.newest("large").network()) == bits(learned.network())


def test_the_largest_dead_letter_fits_and_a_result_that_cannot_is_cut(trial, start_service, tmp_path):
    states = [f"{number}{'x' * 200}" for number in range(200)]
    nodes = [root(f"n{number}", dict.fromkeys(states[1:], 1 / 200), states) for number in range(30)]
    (net := tmp_path / "wordy.json").write_text(json.dumps({"nodes": nodes}))
    worker, garbage = start_service(net, *trial.route), b"\xff" * MAX_EVENT_BYTES
    kafka.produce(trial.broker, trial.topics.cases, [("wordy", garbage), ("wordy", {"evidence": {"n0": states[0]}})])
    worker.wait_for("wordy", learned=1, rejected=1)
    (letter,) = kafka.values(trial.broker, trial.topics.dead_letters)
    assert base64.b64decode(letter["value_base64"]) == garbage
    (result,) = kafka.consume(trial.broker, trial.topics.results)
    assert result.headers() == [("beliefstream-cut", b"posteriors")]
    assert json.loads(result.value())["log_likelihood"] == pytest.approx(-5.2983, abs=1e-3)
    assert f"too large for {trial.topics.results}, so its posteriors" in worker.log
