"""The bearer token, and the guard on binding beyond loopback. No test binds such an address."""

import os

import pytest

from beliefstream.service.http.access import Access
from tests.support import CLINIC
from tests.support.processes import run, run_json
from tests.support.trial import Trial

TOKEN = "a-made-up.token"
SIGNED = {"Authorization": f"Bearer {TOKEN}"}
CASE = {"evidence": {"fever": "high"}}


def test_every_route_with_data_needs_the_token(start_service, storage, tmp_path):
    service = start_service(CLINIC, *storage, "--verbose", env=os.environ | {"BELIEFSTREAM_TOKEN": TOKEN})
    gets = ["/models", "/models/clinic", "/models/clinic/view", "/view/models", "/metrics"]
    gets += ["/models/clinic/results", "/models/clinic/dead-letters"] if "--state" in storage else []
    posts = [f"/models/clinic/{it}" for it in ("cases", "query", "explain?target=flu")]
    wrong = [TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", "Bearer ", "Bearer é"]
    for path, body in [*((it, None) for it in gets), *((it, CASE) for it in posts)]:
        for headers in ({}, {"Beliefstream-Forwarded": "1"}, *({"Authorization": it} for it in wrong)):
            reply = service.request(path, body, headers)
            assert reply.status == 401 and "clinic" not in reply.text
        assert service.request(path, body, SIGNED).status in (200, 202)
    assert service.request("/models/clinc").status == 401  # a 404 would suggest the real name
    for path in ("/", "/healthz", "/readyz"):
        assert (reply := service.request(path)).status == 200 and "clinic" not in reply.text

    send = ["send", "-", "--model", "clinic", "--url", service.url]
    assert "needs its token" in run(*send, input="flu\npresent\n", status=1).stderr
    (tmp_path / "token").write_text(TOKEN + " \r\n")
    assert run_json(*send, "--token-file", tmp_path / "token", input="flu\npresent\n")["sent"] == 1
    service.headers = SIGNED
    assert service.wait_for("clinic", learned=2)["position"] == 2
    service.process.terminate()
    assert service.process.wait() == 0 and TOKEN not in service.log


@pytest.mark.kafka
def test_workers_pass_the_token_on_when_they_forward(broker, app, tmp_path, start_service):
    trial = Trial(broker, app, tmp_path)
    workers = [start_service(*trial.arguments, "--token", TOKEN) for _ in range(2)]
    for worker in workers:
        worker.headers = SIGNED
        worker.wait_until(lambda it=worker: 0 < it.request("/metrics").text.count("\nbeliefstream_sigma_max{") < 4)
    for worker in workers:
        worker.wait_until(lambda it=worker: len(it.models()) == 4)
        assert {worker.request(f"/models/{model.name}").status for model in trial.models} == {200}


def test_binding_beyond_loopback_is_refused_before_anything_is_made(tmp_path):
    done = run("serve", CLINIC, "--host", "0.0.0.0", "--state", tmp_path / "state", status=2)
    assert "BELIEFSTREAM_TOKEN" in done.stderr and "--allow-unauthenticated" in done.stderr
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "0", "192.0.2.1", "worker.invalid", "127.0.0.1.invalid"])
def test_any_other_host_takes_a_token_or_the_opt_out(host):
    assert not Access().may_use(host) and Access(TOKEN).may_use(host) and Access(open_to_all=True).may_use(host)
    assert all(map(Access().may_use, ["127.0.0.1", "127.0.0.2", "::1", "localhost"]))


@pytest.mark.parametrize("text", ["", "\n", "two words", "sécret"])
def test_a_token_that_no_client_could_send_is_refused_and_not_repeated(tmp_path, text):
    (tmp_path / "token").write_text(text, encoding="utf-8")
    (line,) = run("serve", CLINIC, "--token-file", tmp_path / "token", cwd=tmp_path, status=1).stderr.splitlines()
    assert "the token is empty" in line and "words" not in line and "cret" not in line


def test_a_page_that_points_its_own_name_at_loopback_may_not_post(start_service, tmp_path):
    rebound = {"Host": "elsewhere.invalid:80", "Origin": "http://elsewhere.invalid:80"}
    local, proxied = (
        start_service(CLINIC, "--state", tmp_path / str(len(extra)), *extra)
        for extra in ([], ["--allow-unauthenticated"])
    )
    assert local.request("/models/clinic/cases", CASE, rebound).status == 403
    assert local.request("/models/clinic/cases", CASE, {"Origin": local.url}).status == 202
    assert proxied.request("/models/clinic/cases", CASE, rebound).status == 202
