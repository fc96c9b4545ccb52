"""How a service's process ends."""

import signal

from tests.support import CLINIC, ROOT, faulty
from tests.support.processes import run, run_json


def test_a_failure_is_printed_though_a_task_will_not_end(tmp_path):
    done = run(
        "serve", CLINIC, "--state", tmp_path, "--port", 0, command=faulty.command("leave-a-task"), cwd=ROOT, status=1
    )
    assert done.stderr == "error: no answer in time\n"


def test_ctrl_c_writes_a_last_snapshot_where_the_loop_takes_no_signals(start_service, tmp_path):
    state, command = ["--state", tmp_path / "state"], faulty.command("no-signal-handlers")
    service = start_service(CLINIC, *state, "--snapshot-interval", "1h", command=command, cwd=ROOT)
    for count in (1, 2):
        service.post_lines("clinic", [{"evidence": {"fever": "high"}}])
        service.wait_until(lambda count=count: service.models()["clinic"]["learned"] == count)
    service.process.send_signal(signal.SIGINT)
    assert service.exit_status() == 0
    assert run_json("export", "--model", "clinic", *state, "--out", tmp_path / "out.yaml")["learned"] == 2
