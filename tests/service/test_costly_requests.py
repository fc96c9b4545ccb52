"""No request stops the stream: not heavy cases, slow questions, or bodies that never end."""

import json
import socket
from contextlib import ExitStack

import pytest

from beliefstream import Learner, load, simulate
from beliefstream.cases.decoding import decode
from beliefstream.common.options import MAX_REQUEST_BYTES
from beliefstream.io.networks.native import to_document
from beliefstream.replay.runner import replay
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support import CLINIC, PUMP
from tests.support.networks import bits, build, child, root, saved_as
from tests.support.outcomes import each
from tests.support.processes import run_json

HEAVY = {"evidence": {"flow": "low"}, "weight": 100_000}
FEVER = {"evidence": {"fever": "high"}}


def chain(length):
    """Explaining a case takes a pass through all of it for each finding."""
    nodes = [root("n0", 0.3), *(child(f"n{at}", f"n{at - 1}", 0.2, 0.7) for at in range(1, length))]
    return build(nodes, name="chain", targets=["n0"])


def begin_post(stack, service, path, body, length=None):
    """A connection that has sent a request's head and this much of its body."""
    connection = stack.enter_context(socket.create_connection(("127.0.0.1", service.port), timeout=120))
    head = f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {length or len(body)}\r\n\r\n"
    connection.sendall(head.encode() + body)
    return connection


def status_of(connection):
    return int(connection.recv(4096).split()[1])


def test_heavy_cases_hold_up_only_their_own_model_and_a_restart_goes_on_with_them(start_service, storage):
    arguments = [CLINIC, PUMP, *storage, "--stall-timeout", 12]
    arguments += ["--partitions", 1] if "--broker" in storage else []
    service = start_service(*arguments)
    assert service.post_lines("pump-station", [HEAVY] * 1000).status == 202
    service.post_lines("clinic", [FEVER] * 500)
    service.wait_for("clinic", learned=500)
    assert service.request("/models/pump-station/query", HEAVY).status == 200
    service.wait_until(lambda: service.models()["pump-station"]["snapshot_position"])
    assert service.request("/healthz").status == 200
    service.kill()

    service = start_service(*arguments)
    learned = service.models()["pump-station"]["learned"]
    service.post_lines("clinic", [FEVER] * 500)
    assert service.wait_for("clinic", learned=1000)["learned"] == 1000
    service.wait_until(lambda: 0 < learned < service.models()["pump-station"]["learned"] < 1000)
    retired = service.request("/models/pump-station", method="DELETE")
    assert retired.status == 202 and list(service.models()) == ["clinic"]
    service.stop()


def test_one_case_that_outlasts_the_stall_timeout_is_learned_once_though_a_crash_cuts_it_short(start_service, tmp_path):
    network, state = chain(300), ["--state", tmp_path / "state"]
    arguments = [CLINIC, saved_as(network, tmp_path / "chain.yaml"), *state, "--stall-timeout", 1]
    events = [{"evidence": {"n0": "yes"}}, {"evidence": {"n299": "yes"}, "weight": 100_000}]
    service = start_service(*arguments)
    service.post_lines("chain", events)
    service.kill()
    service = start_service(*arguments)
    service.post_lines("clinic", [FEVER])
    service.wait_for("clinic", learned=1)
    assert service.wait_for("chain", learned=2)["learned"] == 2
    run_json("export", "--model", "chain", *state, "--out", tmp_path / "out.yaml")
    expected = Learner(load(tmp_path / "chain.yaml"))
    for event in events:
        expected.learn_one(event["evidence"], weight=event.get("weight", 1))
    assert bits(load(tmp_path / "out.yaml")) == bits(expected.network)


@pytest.fixture
def slow(start_service, tmp_path):
    """A service, and the body of a question that takes it long."""
    network = chain(400)
    (case,) = simulate(network, 1, hide=["n0"], seed=0)
    file, state = saved_as(network, tmp_path / "chain.yaml"), tmp_path / "state"
    return lambda *options: start_service(file, "--state", state, *options), json.dumps({"evidence": case}).encode()


def test_questions_leave_with_their_clients_and_those_that_stay_leave_room_to_learn(slow):
    start, question = slow
    service = start("--stall-timeout", 12)
    with ExitStack() as stack:
        for _ in range(300):
            begin_post(stack, service, "/models/chain/explain?target=n0", question)
        for learned in (1, 2, 3):
            service.post_lines("chain", [question])
            service.wait_for("chain", learned=learned)
        assert service.request("/healthz").status == 200
    with ExitStack() as stack:
        last = begin_post(stack, service, "/models/chain/query?target=n0", question)
        assert status_of(last) == 200  # behind the 300 it would have been turned away
    service.stop()


def test_a_question_that_holds_its_model_up_for_too_long_is_ended(start_service, tmp_path):
    network = chain(3000)
    (case,) = simulate(network, 1, hide=["n0"], seed=0)
    (file := tmp_path / "chain.json").write_text(json.dumps(to_document(network)))
    service = start_service(file, "--state", tmp_path / "state", "--stall-timeout", 1)
    reply = service.request("/models/chain/explain?target=n0", {"evidence": case})
    assert reply.status == 422 and "--stall-timeout" in reply.json["error"]
    assert service.request("/models/chain/query?target=n0", {"evidence": case}).status == 200


@pytest.mark.parametrize("route", ["cases", "query", "explain?target=flu", "joint", "view/diagnosis"])
def test_a_model_that_is_retired_while_a_body_arrives_is_not_found(start_service, tmp_path, route):
    service, body = start_service(CLINIC, "--state", tmp_path / "state"), json.dumps(FEVER).encode()
    with ExitStack() as stack:
        connection = begin_post(stack, service, f"/models/clinic/{route}", body[:5], len(body))
        assert service.request("/models/clinic", method="DELETE").status == 200
        connection.sendall(body[5:])
        assert status_of(connection) == 404
    service.stop()


def test_unfinished_uploads_are_held_back_and_block_no_small_post(start_service, tmp_path):
    service, most = start_service(CLINIC, "--state", tmp_path / "state"), MAX_REQUEST_BYTES - 1
    with ExitStack() as stack:
        uploads = [begin_post(stack, service, "/models/clinic/cases", b" ", MAX_REQUEST_BYTES) for _ in range(8)]
        taken = 0
        for upload in uploads:
            upload.settimeout(1)
            try:
                upload.sendall(b" " * (most - 1))
                taken += 1
            except TimeoutError:
                pass
        assert 0 < taken <= 4
        assert service.request("/models/clinic/cases", FEVER).status == 202
    assert service.post_lines("clinic", [FEVER] * 10_000).status == 202
    assert service.wait_for("clinic", learned=10_001)["rejected"] == 0
    service.stop()


@pytest.mark.parametrize("form", [dict, lambda it: json.dumps(it).encode()], ids=["rows", "JSON"])
def test_a_replay_can_be_stopped_between_heavy_cases(form):
    processor = Processor(ModelSpec(load(PUMP)))
    batches = replay(processor, [decode([form(HEAVY)] * 50, range(50))])
    assert len(each(next(batches))) == 1
