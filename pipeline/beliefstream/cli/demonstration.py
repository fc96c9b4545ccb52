"""The workings of `demo`: the embedded service learns from simulated cases, sent over HTTP."""

import time
from collections.abc import Iterable, Iterator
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

# The drift that `demo --keep` injects: a sensor starts to report debris from sound bearings.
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
    """The service's figures at one moment, with its log loss on held-out cases."""

    learned: int
    sigma_mean: float
    sigma_max: float
    log_loss: float


class Comparison(NamedTuple):
    """One parameter's prior, learned and true values."""

    node: str
    given: dict[str, str]
    state: str
    prior: float
    learned: float
    sigma: float
    true: float


def bundled(name: str) -> Network:
    """Load one of the example networks that come with the package."""
    with as_file(files("beliefstream") / "examples" / name) as path:
        return load(path)


class Demo:
    """Feeds the service at `url` with cases that are simulated from the true network."""

    def __init__(self, prior: Network, url: str, seed: int) -> None:
        self.prior = prior
        self.url = url
        self.truth = bundled("pump-station.true.yaml")
        self._seed = seed
        self._client = ServiceClient(url, prior.name)
        self._cases = simulate(self.truth, 2**62, missing=MISSING, hide=[HIDDEN], seed=seed)
        self._held_out = list(islice(self._cases, _HELD_OUT))

    def stream(self, count: int) -> Iterator[Reading]:
        """Send `count` cases. Yield a reading before the first, and then at growing intervals."""
        milestones = [count // part for part in (300, 100, 30, 10, 3) if count >= part]
        sent = 0
        for goal in (0, *milestones, count):
            while sent < goal:
                size = min(goal - sent, curve_step(sent, 8), _CASES_PER_POST)
                cases = list(islice(self._cases, size))
                self._send(cases)
                sent += len(cases)
            self._client.wait_for_position(sent)
            yield self._reading()

    def _send(self, cases: Iterable[object]) -> None:
        self._client.send([orjson.dumps({"evidence": case}) for case in cases])

    def _reading(self) -> Reading:
        families = text_string_to_metric_families(self._client.metrics())
        metrics = {family.name: family.samples[0].value for family in families if family.samples}
        return Reading(
            learned=self._client.status()["learned"],
            sigma_mean=metrics["beliefstream_sigma_mean"],
            sigma_max=metrics["beliefstream_sigma_max"],
            log_loss=self.log_loss(self.learned()),
        )

    def keep_changing(self) -> Iterator[str]:
        """Stream for ever from a world that changes and changes back, and say what happens."""
        node = self.truth[DRIFTING]
        mean = node.mean.copy()
        mean[_DRIFT_ROW] = 1 - _DRIFT_VALUE
        mean[_DRIFT_ROW, _DRIFT_STATE] = _DRIFT_VALUE
        changed = _with_node(self.truth, replace(node, mean=mean))
        conditions = list(self.truth.conditions(node))[_DRIFT_ROW]
        given = ", ".join(f"{parent}={state}" for parent, state in conditions.items())
        parameter = f"P({DRIFTING}={node.states[_DRIFT_STATE]} | {given})"
        seen = self._client.view()["alarms"]
        for phase, world in enumerate(cycle((changed, self.truth)), start=1):
            value = world[DRIFTING].mean[_DRIFT_ROW, _DRIFT_STATE]
            yield f"The simulated world changes: {parameter} is now {value:g}."
            cases = simulate(
                world, _CASES_PER_PHASE, missing=MISSING, hide=[HIDDEN], seed=self._seed + phase
            )
            for sent in range(0, _CASES_PER_PHASE, _CASES_PER_TICK):
                typos = [] if sent % _CASES_PER_TYPO else [{"vibration": "hihg"}]
                self._send([*islice(cases, _CASES_PER_TICK), *typos])
                before = seen
                seen = self._client.view()["alarms"]
                for alarm in seen:
                    if alarm not in before:
                        change = f"{alarm['node']} went {alarm['direction']}"
                        yield f"Drift raised at case {alarm['case']:,}: {change}."
                time.sleep(_TICK)

    def learned(self) -> Network:
        """Fetch the network that the service has learned so far."""
        return native.from_document(parse_json(self._client.network_file()), self.prior.name, None)

    def log_loss(self, network: Network) -> float:
        """A network's mean log loss on the held-out cases."""
        predictions = Learner(network).run(self._held_out, learn=False)
        losses = [
            -outcome.log_likelihood for outcome in predictions if isinstance(outcome, Prediction)
        ]
        return sum(losses) / len(losses)


def _with_node(network: Network, node: Node) -> Network:
    return replace(
        network, nodes=tuple(node if old.name == node.name else old for old in network.nodes)
    )


@contextmanager
def running_demo(seed: int, port: int = 0, fading: bool = False) -> Iterator[Demo]:
    """Run the embedded service in a temporary folder, and give the `Demo` that feeds it.

    With `fading`, the node that `keep_changing` moves gets a window, so that the model can follow
    it.
    """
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
