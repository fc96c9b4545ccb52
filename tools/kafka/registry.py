"""Runs Apicurio Registry on loopback, with no Docker: `python -m tools.kafka.registry`."""

import argparse
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

from tools.kafka.broker import Broker, BrokerUnavailable

VERSION = "2.3.1.Final"
_READY_TIMEOUT = 180.0


def registry_jar() -> Path:
    """The registry's program, which Maven fetches on first use."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "beliefstream"
    home = cache / f"apicurio-{VERSION}"
    for program in ("java",) if home.is_dir() else ("java", "mvn"):
        if not shutil.which(program):
            raise BrokerUnavailable(f"`{program}` is not on the PATH. Install Java 17 and Maven")
    if not home.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            goal = [
                "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy",
                f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all",
                f"-DoutputDirectory={folder}",
            ]
            maven = subprocess.run(["mvn", "-q", "-B", *goal], capture_output=True, text=True, cwd=folder)
            if maven.returncode:
                raise BrokerUnavailable(f"Maven could not fetch the registry: {maven.stdout[-500:]}")
            with tarfile.open(next(Path(folder).glob("*.tar.gz"))) as archive:
                archive.extractall(Path(folder, "unpacked"), filter="data")
            with suppress(OSError):  # another process was first
                Path(folder, "unpacked").rename(home)
    return next(home.rglob("*-runner.jar"))


class ApicurioRegistry(Broker):
    """`url` speaks Confluent's API. Schemas are kept in memory, so an outage is `freeze` and `thaw`, not `kill`."""

    def __init__(self, folder: Path, port: int | None = None) -> None:
        super().__init__(folder, port)
        self._jar = registry_jar()
        self.url = f"http://{self.address}/apis/ccompat/v6"

    def _command(self) -> list[str | Path]:
        tuning = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        return ["java", *tuning, "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={self.port}", "-jar", self._jar]

    def start(self) -> None:
        super().start()
        deadline = time.monotonic() + _READY_TIMEOUT
        while time.monotonic() < deadline:
            with suppress(OSError), urllib.request.urlopen(f"{self.url}/subjects", timeout=_READY_TIMEOUT):
                return
            time.sleep(0.2)
        self.kill()
        raise BrokerUnavailable(f"the registry did not get ready. Its log is in {self.folder}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Run a schema registry on loopback until Ctrl-C.")
    parser.add_argument("--port", type=int, default=8081)
    with tempfile.TemporaryDirectory() as folder:
        try:
            registry = ApicurioRegistry(Path(folder), parser.parse_args().port)
            registry.start()
        except BrokerUnavailable as error:
            sys.exit(f"error: {error}")
        print(f"The registry's URL is {registry.url}. Ctrl-C stops it, and its schemas are lost.", flush=True)
        assert registry.process is not None
        with suppress(KeyboardInterrupt):
            registry.process.wait()
        registry.kill()


if __name__ == "__main__":
    main()
