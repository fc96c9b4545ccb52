"""Runs the product as users do: as processes, and over HTTP."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from typing import Any, NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from tools.kafka.broker import free_port

COMMAND = (sys.executable, "-m", "beliefstream")

# `send` keeps its journals here, and not in the home folder of whoever runs the tests.
_STATE_HOME = tempfile.TemporaryDirectory(prefix="beliefstream-tests-")
os.environ["XDG_STATE_HOME"] = _STATE_HOME.name


def run(*arguments, status=0, command=COMMAND, **options):
    done = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def eventually(check, seconds=120, pause=0.05):
    """The first true value of `check`. The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := check()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
        pause = max(pause, min(1.2 * pause, 0.25))  # each look costs the process that is waited for
    return value


class Reply(NamedTuple):
    status: int
    text: str

    @property
    def json(self) -> Any:
        return json.loads(self.text)


class Service:
    def __init__(self, arguments, log_path, command=COMMAND, port=None, **options):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.headers = {}  # sent with each request
        self.tls = None  # a client's context
        self._log_path = log_path
        quick = ["--snapshot-interval", "0.1", "--session-timeout", "3"] if "--broker" in arguments else []
        with log_path.open("wb") as log:
            line = [*command, "serve", "--port", str(self.port), *quick, *map(str, arguments)]
            self.process = subprocess.Popen(line, stdout=log, stderr=log, **options)

    @property
    def log(self):
        return self._log_path.read_text()

    def request(self, path, body=None, headers=None, method=None):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, self.headers | (headers or {}), method=method)
        try:
            with urllib.request.urlopen(request, timeout=60, context=self.tls) as it:
                return Reply(it.status, it.read().decode())
        except urllib.error.HTTPError as error:
            return Reply(error.code, error.read().decode())
        except OSError as error:
            return Reply(0, str(error))

    def post_lines(self, model, events):
        lines = (event if isinstance(event, bytes) else json.dumps(event).encode() for event in events)
        return self.request(f"/models/{model}/cases", b"\n".join(lines), {"Content-Type": "application/x-ndjson"})

    def wait_until(self, check, seconds=120):
        def checked():
            assert self.process.poll() is None, self.log
            return check()

        return eventually(checked, seconds)

    def wait_until_ready(self):
        self.wait_until(lambda: self.request("/readyz").status == 200)
        return self

    def models(self):
        reply = self.request("/models")
        return {entry["name"]: entry for entry in reply.json} if reply.status == 200 else {}

    def wait_for(self, model, **counts):
        """Wait until the model has at least these counts and a snapshot of them, and return its entry."""

        def reached():
            entry = self.models().get(model)
            saved = entry and entry["snapshot_position"] is not None and entry["snapshot_position"] >= entry["position"]
            return saved and all(entry[name] >= count for name, count in counts.items()) and entry

        return self.wait_until(reached)

    def metric(self, name, **labels):
        samples = (
            it for family in text_string_to_metric_families(self.request("/metrics").text) for it in family.samples
        )
        return next((it.value for it in samples if it.name == name and it.labels == labels), None)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.exit_status() == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def exit_status(self):
        status = self.process.wait(120)
        assert "Traceback" not in self.log, self.log
        return status
