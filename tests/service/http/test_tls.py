"""HTTPS, with certificates from an authority that each test makes."""

import json
import ssl

import pytest
import trustme

from tests.support import CLINIC
from tests.support.processes import run, run_json
from tests.support.trial import Trial

CASE = {"evidence": {"fever": "high"}}
FULL, READER = ({"Authorization": f"Bearer {it}"} for it in ("full", "reader"))


@pytest.fixture
def start_secure(start_service, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "both.pem")

    def start(*arguments):
        service = start_service(*arguments, "--tls-cert", tmp_path / "both.pem", "--token", "full", wait=False)
        service.url, service.headers = service.url.replace("http:", "https:"), FULL
        service.tls = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        return service.wait_until_ready()

    return start


def test_over_tls_the_read_only_token_diagnoses_and_cannot_teach(start_secure, tmp_path):
    service = start_secure(CLINIC, "--state", tmp_path / "state", "--read-token", "reader")
    assert service.request("/models/clinic/query", CASE, READER).status == 200
    assert service.request("/models/clinic/cases", CASE, READER).status == 403

    (tmp_path / "map.yaml").write_text("evidence: {fever: vitals.heat}")
    send = ["send", "-", "--model", "clinic", "--url", service.url, "--mapping", tmp_path / "map.yaml"]
    record, signer = json.dumps({"vitals": {"heat": "high"}}), ["--tls-ca", tmp_path / "ca.pem"]
    assert "is not trusted" in run(*send, "--token", "full", input=record, status=1).stderr
    assert "not teach" in run(*send, *signer, "--token", "reader", input=record, status=1).stderr
    assert run_json(*send, *signer, "--token", "full", input=record)["sent"] == 1
    assert service.wait_for("clinic", learned=1)["position"] == 1

    service.url = service.url.replace("https:", "http:")
    assert service.request("/healthz").status == 0


@pytest.mark.kafka
def test_workers_that_share_a_certificate_forward_over_tls(start_secure, broker, app, tmp_path):
    trial = Trial(broker, app, tmp_path)
    workers = [start_secure(*trial.arguments) for _ in range(2)]
    for worker in workers:
        worker.wait_until(lambda it=worker: 0 < it.request("/metrics").text.count("\nbeliefstream_sigma_max{") < 4)
    for worker in workers:
        worker.wait_until(lambda it=worker: len(it.models()) == 4)
        assert {worker.request(f"/models/{model.name}").status for model in trial.models} == {200}


def test_a_file_that_is_no_certificate_is_named(tmp_path):
    done = run("serve", CLINIC, "--state", tmp_path / "state", "--tls-cert", CLINIC, status=1)
    assert "cannot load the certificate" in done.stderr and not (tmp_path / "state").exists()
