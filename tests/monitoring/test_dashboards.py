"""The Prometheus configuration, the alerts and the Grafana dashboard, against a real Prometheus."""

import json
import math
import re
import shutil
import subprocess
import urllib.request
from contextlib import suppress
from urllib.parse import urlencode

import pytest
import yaml

from beliefstream import load, simulate
from tests.support import PUMP, ROOT, TRUE_PUMP
from tests.support.processes import eventually
from tests.support.programs import program
from tools.kafka.broker import free_port

PROMETHEUS = ROOT / "dashboards" / "prometheus"
DASHBOARD = json.loads((ROOT / "dashboards" / "grafana" / "beliefstream.json").read_text())
(GROUP,) = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
VARIABLES = {"$model": ".+", "$__rate_interval": "5m", "$__range": "1h"}


def promtool(*arguments, **options):
    command = [program("promtool", "prometheus"), *arguments]
    done = subprocess.run(command, cwd=PROMETHEUS, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def start_prometheus(tmp_path):
    """Runs the shipped configuration, with a quicker pace and the given target. Gives a function to ask it."""
    executable, processes = program("prometheus"), []

    def start(target):
        folder, address = shutil.copytree(PROMETHEUS, tmp_path / "prometheus"), f"127.0.0.1:{free_port()}"
        config = folder / "prometheus.yml"
        config.write_text(config.read_text().replace("15s", "1s"))
        (folder / "targets.yml").write_text(json.dumps([{"targets": [target]}]))
        options = f"--config.file={config}", f"--storage.tsdb.path={folder / 'data'}", f"--web.listen-address={address}"
        processes.append(subprocess.Popen([executable, *options], cwd=folder))

        def ask(expression):
            assert processes[0].poll() is None
            url = f"http://{address}/api/v1/query?{urlencode({'query': expression})}"
            with suppress(OSError), urllib.request.urlopen(url, timeout=30) as reply:
                return [it for it in json.load(reply)["data"]["result"] if math.isfinite(float(it["value"][1]))]
            return []

        return ask

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_promtool_accepts_the_configuration_and_sees_the_alerts_behave():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "alerts.test.yml")


@pytest.mark.parametrize("rule", GROUP["rules"], ids=lambda rule: rule["alert"])
def test_each_alert_is_tested_firing_and_silent_and_has_a_runbook_entry(rule):
    tests = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    checks = [it for test in tests for it in test["alert_rule_test"] if it["alertname"] == rule["alert"]]
    assert {bool(it["exp_alerts"]) for it in checks} == {True, False}
    path, anchor = rule["annotations"]["runbook"].split("#")
    assert anchor == rule["alert"].lower() and f"\n## {rule['alert']}\n" in (ROOT / path).read_text()


def test_prometheus_scrapes_a_worker_and_every_panel_has_data(start_prometheus, start_service, storage):
    service = start_service(PUMP, *storage, "--watch", "oil_debris")
    ask = start_prometheus(f"127.0.0.1:{service.port}")
    eventually(lambda: ask("up == 1"))
    cases = simulate(load(TRUE_PUMP), 3000, missing=0.3, seed=0)
    changed = [case | {"oil_debris": "found"} if n > 2000 else case for n, case in enumerate(cases)]
    service.post_lines("pump-station", [b"oops", *({"evidence": case} for case in changed)])
    service.wait_for("pump-station", learned=3000)
    eventually(lambda: ask("beliefstream_audit_cases > 0"))
    eventually(lambda: ask('ALERTS{alertname="BeliefstreamDrift", alertstate="firing", node="oil_debris"}'))
    promtool("check", "metrics", input=service.request("/metrics").text)

    panels = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
    assert panels and all(panel["targets"] for panel in panels)
    for expression in (target["expr"] for panel in panels for target in panel["targets"]):
        assert ask(re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], expression)), expression
    (verdicts,) = (panel for panel in panels if panel["title"] == "Verdict by target")
    words = verdicts["fieldConfig"]["defaults"]["mappings"][0]["options"]
    shown = ask(verdicts["targets"][0]["expr"].replace("$model", ".+"))
    assert {it["metric"]["target"]: words[it["value"][1]]["text"].replace(" the ", " ") for it in shown} == {
        target: it["verdict"].replace("_", " ") for target, it in service.models()["pump-station"]["evaluation"].items()
    }
    for name in set(re.findall(r"beliefstream_\w+", json.dumps([GROUP, DASHBOARD["templating"]]))):
        assert ask(name), name
