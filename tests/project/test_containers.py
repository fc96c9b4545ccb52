"""The Dockerfile and docker-compose.yml: read as text, and their commands run with no Docker."""

import json
import os
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from beliefstream.service.http.access import Access
from tests.support import ROOT
from tools.kafka.broker import POM, ApacheKafka, BrokerUnavailable, free_port

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def instruction(name):
    return re.findall(rf"(?m)^{name} (.*)", DOCKERFILE)


def test_images_are_pinned_and_ours_does_not_run_as_root():
    images = [*instruction("FROM"), *(it["image"] for it in SERVICES.values() if "build" not in it)]
    assert len(images) == 4 and all(re.search(r":v?\d+\.\d+\.\d+", image) for image in images)
    assert f"<kafka.version>{SERVICES['kafka']['image'].split(':')[1]}<" in POM.read_text()
    assert int(instruction("USER")[-1]) > 0 and not any("user" in it for it in SERVICES.values())


def test_ports_are_on_loopback_and_what_is_copied_or_mounted_exists():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    mounts = [it.split(":")[0] for service in SERVICES.values() for it in service["volumes"] if it.startswith(".")]
    copied = [name for line in instruction("COPY") for name in line.split()[:-1]]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    assert mounts and all((ROOT / name).exists() for name in [*mounts, *copied])
    assert copied and {f"!{name}" for name in copied} <= set((ROOT / ".dockerignore").read_text().split())


def test_the_image_installs_the_locked_versions():
    assert any(
        "pip install" in line and "--constraint /source/requirements.lock" in line for line in instruction("RUN")
    )


def test_the_image_has_the_extras_that_a_worker_needs():
    (extras,) = re.findall(r"pip install .* '/source\[(.*)\]'", DOCKERFILE)
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"avro", "pkcs12", "protobuf"} <= set(extras.split(",")) <= declared.keys()


def test_the_worker_may_bind_the_address_that_it_is_given():
    command, variables = SERVICES["worker"]["command"], SERVICES["worker"]["environment"]
    access = Access(open_to_all=variables.get("BELIEFSTREAM_ALLOW_UNAUTHENTICATED") == "true")
    assert access.may_use(command[command.index("--host") + 1])


@pytest.mark.kafka
def test_the_broker_the_worker_and_the_feeder_run_as_composed(tmp_path, start_service):
    ports = {port: str(free_port()) for port in ("19092", "9092", "9093", "6066")}

    def natively(text):
        """With loopback for every host, free ports, and folders for the volumes."""
        text = re.sub(r"(?:kafka|127\.0\.0\.1)?:(\d{4,5})", lambda it: f"127.0.0.1:{ports[it[1]]}", str(text))
        text = text.replace("0.0.0.0", "127.0.0.1").replace("/var/lib/kafka", str(tmp_path / "kafka"))
        return text.replace("/models", str(ROOT / SERVICES["worker"]["volumes"][0].split(":")[0]))

    stated = SERVICES["kafka"]["environment"].items()
    settings = {name.removeprefix("KAFKA_").lower().replace("_", "."): natively(value) for name, value in stated}
    try:
        broker = ApacheKafka(tmp_path / "kafka", int(ports["19092"]), settings=settings)
    except BrokerUnavailable as error:
        pytest.skip(f"these settings are Apache Kafka's: {error}")
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    variables |= dict(it.split("=") for it in instruction("ENV") if it.startswith("BELIEFSTREAM_"))
    verb, *arguments = map(natively, SERVICES["worker"]["command"])
    assert verb == "serve"

    broker.start()
    feeder = None
    try:
        options = {"env": variables | SERVICES["worker"]["environment"], "port": int(ports["6066"])}
        worker = start_service(*arguments, command=json.loads(instruction("ENTRYPOINT")[0]), **options)
        health_check = json.loads(instruction("HEALTHCHECK")[0].split(" CMD ")[1])
        subprocess.run(list(map(natively, health_check)), env=variables, check=True)
        line = [*SERVICES["feeder"]["entrypoint"], *map(natively, SERVICES["feeder"]["command"])]
        feeder = subprocess.Popen(line, env=variables, start_new_session=True)
        entry = worker.wait_until(lambda: next((it for it in worker.models().values() if it["learned"] >= 200), None))
        assert feeder.poll() is None and (entry["name"], entry["rejected"]) == ("pump-station", 0)
    finally:
        if feeder:
            os.killpg(feeder.pid, signal.SIGKILL)
            feeder.wait()
        broker.kill()
