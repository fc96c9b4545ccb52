"""What a service logs, in the form that programs read."""

import json
from datetime import datetime

from tests.support import CLINIC
from tests.support.networks import root
from tests.support.processes import run

NAME = 'a "%s" %(b)d\nmodel'


def records(text):
    lines = [json.loads(line) for line in text.splitlines()]
    assert all(datetime.fromisoformat(it["time"]).tzinfo and it["level"] and it["message"] for it in lines)
    return {it["event"]: it for it in lines}


def test_each_line_is_json_with_its_event_and_fields_and_no_case(start_service, storage, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps({"name": NAME, "nodes": [root("a", "1±0.1%"), root("b", "0/40")]}))
    service = start_service(tmp_path / "net.json", *storage, "--log-format", "json")
    events = [{"evidence": {"a": "yes"}}] * 300 + [{"id": "confidential", "evidence": {"a": "confidential"}}]
    run("send", "-", "--model", NAME, "--url", service.url, input="\n".join(map(json.dumps, events)))
    service.wait_for(NAME, learned=300, rejected=1)
    run("rollback", "--model", NAME, *storage, "--to", 0)
    service.stop()

    found = records(service.log)
    assert (found["serving"]["models"], found["serving"]["url"]) == ([NAME], service.url)
    assert (found["drift"]["model"], found["drift"]["node"], found["drift"]["level"]) == (NAME, "a", "WARNING")
    assert found["rolled_back"]["learned"] == 0 and "never moves" in found["warning"]["message"]
    assert list(found)[-1] == "stopped" and "confidential" not in service.log


def test_the_failure_that_ends_a_service_is_json_too(tmp_path):
    (tmp_path / "file").touch()
    done = run("serve", CLINIC, "--state", tmp_path / "file", "--log-format", "json", status=1)
    (failure,) = records(done.stderr).values()
    assert (failure["event"], failure["level"]) == ("failed", "ERROR") and "Choose another --state" in failure["error"]
