"""The demonstration: the embedded service learns a bundled network from simulated cases, over HTTP."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import as_file, files
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import orjson
from prometheus_client.parser import text_string_to_metric_families

from beliefstream.formats import native
from beliefstream.formats.document import parse_json
from beliefstream.learning.learner import Learner, Prediction
from beliefstream.learning.report import parameters
from beliefstream.loading import load
from beliefstream.network.model import Network
from beliefstream.network.sampling import simulate
from beliefstream.options import ServiceSettings
from beliefstream.runtime.embedded.service import EmbeddedService, exclusive_database
from beliefstream.runtime.http_client import ServiceClient
from beliefstream.runtime.server import in_background
from beliefstream.stream.processor import ModelSpec

HIDDEN = "cavitation"
MISSING = 0.3
_HELD_OUT = 10_000
_CASES_PER_POST = 1000


class Reading(NamedTuple):
    learned: int
    sigma_mean: float
    sigma_max: float
    log_loss: float


class Comparison(NamedTuple):
    node: str
    given: dict[str, str]
    state: str
    prior: float
    learned: float
    sigma: float
    true: float


def bundled(name: str) -> Network:
    with as_file(files("beliefstream") / "examples" / name) as path:
        return load(path)


class Demo:
    def __init__(self, prior: Network, url: str, seed: int) -> None:
        self.prior, self.url = prior, url
        self.truth = bundled("pump-station.true.yaml")
        self._client = ServiceClient(url, prior.name)
        self._cases = simulate(self.truth, 2**62, missing=MISSING, hide=[HIDDEN], seed=seed)
        self._held_out = list(islice(self._cases, _HELD_OUT))

    def stream(self, count: int) -> Iterator[Reading]:
        """Send `count` cases, and read the service's figures before the first and at growing intervals."""
        sent = 0
        for goal in (0, *(count // part for part in (300, 100, 30, 10, 3) if count >= part), count):
            while sent < goal:
                cases = list(islice(self._cases, min(goal - sent, _CASES_PER_POST)))
                self._client.send([orjson.dumps({"evidence": case}) for case in cases])
                sent += len(cases)
            self._client.wait_for_position(sent)
            families = text_string_to_metric_families(self._client.metrics())
            metrics = {family.name: family.samples[0].value for family in families if family.samples}
            sigmas = metrics["beliefstream_sigma_mean"], metrics["beliefstream_sigma_max"]
            yield Reading(self._client.status()["learned"], *sigmas, self.log_loss(self.learned()))

    def learned(self) -> Network:
        return native.from_document(parse_json(self._client.network_file()), self.prior.name, None)

    def log_loss(self, network: Network) -> float:
        predictions = Learner(network).run(self._held_out, learn=False)
        losses = [-it.log_likelihood for it in predictions if isinstance(it, Prediction)]
        return sum(losses) / len(losses)


@contextmanager
def running_demo(seed: int) -> Iterator[Demo]:
    prior = bundled("pump-station.yaml")
    with (
        TemporaryDirectory(prefix="beliefstream-demo-") as folder,
        exclusive_database(Path(folder)) as database,
    ):
        service = EmbeddedService([ModelSpec(prior, targets=prior.targets)], ServiceSettings(), database)
        with in_background(service, service.create_app()) as url:
            yield Demo(prior, url, seed)


def compare(prior: Network, learned: Network, truth: Network) -> list[Comparison]:
    """The free parameters of three networks that have the same rows."""
    return [
        Comparison(old.node, old.given, old.state, old.mean, new.mean, new.sigma, true.mean)
        for old, new, true in zip(parameters(prior), parameters(learned), parameters(truth), strict=True)
        if old.sigma > 0 and not old.reference
    ]
