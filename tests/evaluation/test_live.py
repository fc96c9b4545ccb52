"""The service's figures and notices, on both kinds of service."""

import json

from beliefstream import evaluate, load, simulate
from tests.support import CLINIC, PUMP, TRUE_PUMP

SAME = ("cases", "accuracy", "top3", "log_loss", "brier", "calibration_error", "confusion", "calibrated_log_loss")


def test_the_services_figures_equal_evaluates_and_survive_a_kill(start_service, storage):
    cases = list(simulate(load(CLINIC), 900, missing=0.2, seed=5))
    service = start_service(CLINIC, *storage, "--target", "flu")
    service.post_lines("clinic", ({"evidence": case} for case in cases[:400]))
    service.wait_for("clinic", learned=400)
    assert service.post_lines("clinic", ({"evidence": case} for case in cases[400:])).status == 202
    service.kill()
    service = start_service(CLINIC, *storage, "--target", "flu")
    service.wait_for("clinic", learned=900)
    live = service.request("/models/clinic/evaluation").json["flu"]
    expected = json.loads(json.dumps(evaluate(CLINIC, cases, "flu", learn=True)))
    assert {name: live[name] for name in SAME} == {name: expected[name] for name in SAME}


def test_a_service_logs_each_notice_once_and_counts_expiries(start_service, tmp_path):
    service = start_service(PUMP, "--state", tmp_path / "state", "--max-held", "0")
    name, cases = load(PUMP).name, list(simulate(load(TRUE_PUMP), 4000, recorded=(0.9, 0.0), seed=1))
    for part in (cases[:2000], cases[2000:]):
        service.post_lines(name, ({"id": "P1", "evidence": case} for case in cases[:1] * 3 + cases[1:3]))
        service.post_lines(name, ({"evidence": case} for case in part))
    service.post_lines(name, [{"id": "open", "open": True, "evidence": {}}])
    service.wait_for(name, expired=1)
    assert [service.log.count(words) for words in ("--blank informative", "under an old id")] == [1, 1]
    assert service.metric("beliefstream_notice", model=name, kind="not_at_random") == 1
    assert service.metric("beliefstream_expired_cases_total", model=name) == 1
