"""The demonstration: the embedded service learns a bundled network from simulated cases, over HTTP."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.resources import as_file, files
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import orjson
from prometheus_client.parser import text_string_to_metric_families

from beliefstream.client.http_client import ServiceClient
from beliefstream.common.options import ServiceSettings
from beliefstream.io.networks import native
from beliefstream.io.networks.document import parse_json
from beliefstream.model.learner import Learner, Prediction
from beliefstream.model.loading import load
from beliefstream.model.parameters import parameters
from beliefstream.network.model import Network, Node
from beliefstream.network.sampling import simulate
from beliefstream.replay.runner import curve_step
from beliefstream.service.embedded.service import EmbeddedService, exclusive_database
from beliefstream.service.http.server import in_background
from beliefstream.stream.processor import ModelSpec

HIDDEN = "cavitation"
MISSING = 0.3
_HELD_OUT = 10_000
_CASES_PER_POST = 1000

# The drift that a demo that stays up injects: a sensor starts to report debris from sound bearings.
DRIFTING = "oil_debris"
_DRIFT_ROW = 0
_DRIFT_STATE = 1
_DRIFT_VALUE = 0.35
_DRIFT_WINDOW = 3000
_CASES_PER_TICK = 100
_TICK = 0.25
_CASES_PER_PHASE = 30_000
_CASES_PER_TYPO = 2500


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
        self.prior = prior
        self.url = url
        self.truth = bundled("pump-station.true.yaml")
        self._seed = seed
        self._client = ServiceClient(url, prior.name)
        self._cases = simulate(self.truth, 2**62, missing=MISSING, hide=[HIDDEN], seed=seed)
        self._held_out = list(islice(self._cases, _HELD_OUT))

    def stream(self, count: int) -> Iterator[Reading]:
        """Send `count` cases, and read the service's figures before the first and at growing intervals."""
        sent = 0
        for goal in (0, *(count // part for part in (300, 100, 30, 10, 3) if count >= part), count):
            while sent < goal:
                cases = list(
                    islice(self._cases, min(goal - sent, curve_step(sent, 8), _CASES_PER_POST))
                )
                self._client.send([orjson.dumps({"evidence": case}) for case in cases])
                sent += len(cases)
            self._client.wait_for_position(sent)
            families = text_string_to_metric_families(self._client.metrics())
            metrics = {
                family.name: family.samples[0].value for family in families if family.samples
            }
            sigmas = metrics["beliefstream_sigma_mean"], metrics["beliefstream_sigma_max"]
            yield Reading(self._client.status()["learned"], *sigmas, self.log_loss(self.learned()))

    def keep_changing(self) -> Iterator[str]:
        """Stream for ever from a world that changes and changes back, and say what happens."""
        node = self.truth[DRIFTING]
        mean = node.mean.copy()
        mean[_DRIFT_ROW] = 1 - _DRIFT_VALUE
        mean[_DRIFT_ROW, _DRIFT_STATE] = _DRIFT_VALUE
        changed = _with_node(self.truth, replace(node, mean=mean))
        given = ", ".join(map("=".join, list(self.truth.conditions(node))[_DRIFT_ROW].items()))
        seen = self._client.view()["alarms"]
        for phase, world in enumerate(cycle((changed, self.truth)), start=1):
            value = world[DRIFTING].mean[_DRIFT_ROW, _DRIFT_STATE]
            yield f"The simulated world changes: P({DRIFTING}={node.states[_DRIFT_STATE]} | {given}) is now {value:g}."
            cases = simulate(
                world, _CASES_PER_PHASE, missing=MISSING, hide=[HIDDEN], seed=self._seed + phase
            )
            for sent in range(0, _CASES_PER_PHASE, _CASES_PER_TICK):
                typos = [] if sent % _CASES_PER_TYPO else [{"vibration": "hihg"}]
                self._client.send(
                    [
                        orjson.dumps({"evidence": it})
                        for it in (*islice(cases, _CASES_PER_TICK), *typos)
                    ]
                )
                before = seen
                seen = self._client.view()["alarms"]
                for alarm in (it for it in seen if it not in before):
                    yield f"Drift raised at case {alarm['case']:,}: {alarm['node']} went {alarm['direction']}."
                time.sleep(_TICK)

    def learned(self) -> Network:
        return native.from_document(parse_json(self._client.network_file()), self.prior.name, None)

    def log_loss(self, network: Network) -> float:
        predictions = Learner(network).run(self._held_out, learn=False)
        losses = [-it.log_likelihood for it in predictions if isinstance(it, Prediction)]
        return sum(losses) / len(losses)


def _with_node(network: Network, node: Node) -> Network:
    return replace(
        network, nodes=tuple(node if it.name == node.name else it for it in network.nodes)
    )


@contextmanager
def running_demo(seed: int, port: int = 0, fading: bool = False) -> Iterator[Demo]:
    """With `fading`, the node that `keep_changing` moves has a window, so that it can follow."""
    prior = bundled("pump-station.yaml")
    if fading:
        node = prior[DRIFTING]
        prior = _with_node(prior, replace(node, traits=replace(node.traits, window=_DRIFT_WINDOW)))
    settings = ServiceSettings(audit_interval=10)
    with (
        TemporaryDirectory(prefix="beliefstream-demo-") as folder,
        exclusive_database(Path(folder)) as database,
    ):
        service = EmbeddedService([ModelSpec(prior, targets=prior.targets)], settings, database)
        with in_background(service, service.create_app(), port) as url:
            yield Demo(prior, url, seed)


def compare(prior: Network, learned: Network, truth: Network) -> list[Comparison]:
    """The free parameters of three networks that have the same rows."""
    return [
        Comparison(old.node, old.given, old.state, old.mean, new.mean, new.sigma, true.mean)
        for old, new, true in zip(
            parameters(prior), parameters(learned), parameters(truth), strict=True
        )
        if old.sigma > 0 and not old.reference
    ]
